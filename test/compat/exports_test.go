package compat

import (
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const module = "github.com/sidesign/sidesign"

// subject finds the package-level name that one of apidiff's messages is about.
var subject = regexp.MustCompile(`\w+`)

// exports compares the public packages, and those types of internal ones that a user can reach through them.
func exports(t *testing.T, released, next build) (complaints []string) {
	before, after := load(t, released), load(t, next)
	reached := reach{}
	for path, pkg := range before {
		if !isInternal(path) {
			reached.scope(pkg.Scope())
		}
	}
	atLeast(t, 30, len(reached), "exported types")
	for _, path := range slices.Sorted(maps.Keys(before)) {
		promised := func(name string) bool { return !isInternal(path) || reached[path+"."+name] }
		if !slices.ContainsFunc(before[path].Scope().Names(), promised) {
			continue
		}
		if after[path] == nil {
			complaints = append(complaints, path+" is gone")
			continue
		}
		for _, change := range apidiff.Changes(before[path], after[path]).Changes {
			if !change.Compatible && promised(subject.FindString(change.Message)) {
				complaints = append(complaints, path+": "+change.Message)
			}
		}
	}
	names := jsonNames(after[module+"/api"])
	for field, name := range jsonNames(before[module+"/api"]) {
		if names[field] != name {
			complaints = append(complaints, fmt.Sprintf("api.%s was %q in JSON, and is %q", field, name, names[field]))
		}
	}
	return complaints
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

func load(t *testing.T, b build) map[string]*types.Package {
	loaded, err := packages.Load(&packages.Config{Dir: b.source, Mode: packages.NeedName | packages.NeedTypes, BuildFlags: []string{"-buildvcs=false"}},
		"./api/...", "./backends/...", "./client/...", "./signer/...", "./internal/algorithm")
	must(t, err)
	found := map[string]*types.Package{}
	for _, pkg := range loaded {
		if len(pkg.Errors) > 0 {
			t.Fatal(pkg.Errors)
		}
		found[pkg.PkgPath] = pkg.Types
	}
	return found
}

// A reach is the set of this module's named types that exported names lead to.
type reach map[string]bool

func (r reach) scope(scope *types.Scope) {
	for _, name := range scope.Names() {
		r.object(scope.Lookup(name))
	}
}

func (r reach) object(object types.Object) {
	if object.Exported() {
		r.follow(object.Type())
	}
}

func (r reach) follow(from types.Type) {
	switch from := types.Unalias(from).(type) {
	case *types.Named:
		if name := from.String(); strings.HasPrefix(name, module) && !r[name] {
			r[name] = true
			r.follow(from.Underlying())
			for method := range from.Methods() {
				r.object(method)
			}
		}
	case *types.Struct:
		for field := range from.Fields() {
			r.object(field)
		}
	case *types.Interface:
		for method := range from.Methods() {
			r.object(method)
		}
	case *types.Signature:
		for _, value := range slices.AppendSeq(slices.Collect(from.Params().Variables()), from.Results().Variables()) {
			r.follow(value.Type())
		}
	case interface{ Elem() types.Type }:
		r.follow(from.Elem())
	}
}

// jsonNames maps TYPE.FIELD to its name on the wire, which apidiff does not compare.
func jsonNames(pkg *types.Package) map[string]string {
	names := map[string]string{}
	for _, name := range pkg.Scope().Names() {
		if fields, ok := pkg.Scope().Lookup(name).Type().Underlying().(*types.Struct); ok {
			for i := range fields.NumFields() {
				names[name+"."+fields.Field(i).Name()], _, _ = strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
			}
		}
	}
	return names
}
