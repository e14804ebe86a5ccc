// Package strictyaml fills structs from YAML with no guessing: text stays as typed, an unknown or
// repeated field is an error, and every error has a line. Decoding over a filled struct overlays it.
//
// Fields are named by their yaml tag. A `oneof:"a b"` tag lists the values that a string may take,
// and an int tagged `yaml:",line"` receives the line on which its mapping starts.
package strictyaml

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidesign/sidesign/internal/suggest"
)

// An Error is a fault at one line.
type Error struct {
	Line int
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// Within says that err concerns the named item. It keeps the line that err has, or else gives it line.
func Within(line int, item string, err error) error {
	if err == nil {
		return nil
	}
	if inner, ok := errors.AsType[*Error](err); ok {
		line, err = inner.Line, inner.Err
	}
	return &Error{line, fmt.Errorf("%s: %w", item, err)}
}

// A Node is a part of a document, kept to be decoded later. The zero Node decodes to nothing.
type Node struct{ node *yaml.Node }

// A Decoder reads itself from a node, for values that have more than one shape.
type Decoder interface {
	DecodeYAML(Node) error
}

// Parse reads a text that holds one document.
func Parse(text string) (Node, error) {
	var document, second yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return Node{}, errors.New("it is empty")
	} else if err != nil {
		fault := strings.TrimPrefix(err.Error(), "yaml: ")
		if before, _, isAlias := strings.Cut(fault, "unknown anchor"); isAlias { // the rest quotes what may be a secret
			fault = before + "a value starts with *, and no anchor has its name; put it in quotes"
		}
		return Node{}, fmt.Errorf("not valid YAML: %s", fault)
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || !isNull(second.Content[0])) {
		return Node{}, errors.New("something follows the first YAML document")
	}
	return Node{document.Content[0]}, nil
}

// DecodeYAML keeps the node.
func (n *Node) DecodeYAML(node Node) error {
	*n = node
	return nil
}

// Line returns the line on which the node starts, or zero for the zero Node.
func (n Node) Line() int {
	if n.node == nil {
		return 0
	}
	return n.node.Line
}

// IsMapping reports whether the node is a mapping.
func (n Node) IsMapping() bool { return n.node != nil && n.node.Kind == yaml.MappingNode }

// Decode fills what into points to.
func (n Node) Decode(into any) error {
	if n.node == nil {
		return nil
	}
	return decode(n.node, reflect.ValueOf(into).Elem(), "")
}

// Fields returns the names that a struct, or a pointer to one, takes.
func Fields(of any) []string {
	var names []string
	for _, field := range reflect.VisibleFields(reflect.Indirect(reflect.ValueOf(of)).Type()) {
		if name := field.Tag.Get("yaml"); name != "" && name != ",line" {
			names = append(names, name)
		}
	}
	return names
}

func decode(node *yaml.Node, into reflect.Value, oneOf string) error {
	err := decodeValue(resolve(node), into, oneOf)
	if _, located := errors.AsType[*Error](err); err != nil && !located {
		return &Error{node.Line, err}
	}
	return err
}

func decodeValue(node *yaml.Node, into reflect.Value, oneOf string) error {
	if node.Style&yaml.TaggedStyle != 0 && node.Tag != "!!str" {
		return errors.New("a value that starts with ! must be in quotes")
	}
	if custom, ok := into.Addr().Interface().(Decoder); ok {
		return custom.DecodeYAML(Node{node})
	}
	if isScalar(into) {
		return decodeScalar(node, into, oneOf)
	}
	switch into.Kind() {
	case reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		return decodeValue(node, into.Elem(), oneOf)
	case reflect.Slice:
		return decodeList(node, into, oneOf)
	case reflect.Map:
		return decodeMap(node, into, oneOf)
	default:
		return decodeStruct(node, into)
	}
}

func decodeList(node *yaml.Node, into reflect.Value, oneOf string) error {
	items := node.Content
	if node.Kind != yaml.SequenceNode {
		items = []*yaml.Node{node}
	}
	into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
	for i, item := range items {
		if err := decode(item, into.Index(i), oneOf); err != nil {
			return err
		}
	}
	return nil
}

func decodeMap(node *yaml.Node, into reflect.Value, keysOneOf string) error {
	if into.IsNil() {
		into.Set(reflect.MakeMap(into.Type()))
	}
	return eachPair(node, func(key, value *yaml.Node) error {
		name, item := reflect.New(into.Type().Key()).Elem(), reflect.New(into.Type().Elem()).Elem()
		if err := decode(key, name, keysOneOf); err != nil {
			return err
		}
		if err := decode(value, item, ""); err != nil && isNull(value) {
			return Within(key.Line, suggest.Name(key.Value), withColonHint(key, err))
		} else if err != nil {
			return Within(key.Line, key.Value, err)
		}
		into.SetMapIndex(name, item)
		return nil
	})
}

func decodeStruct(node *yaml.Node, into reflect.Value) error {
	fields := reflect.VisibleFields(into.Type())
	tagged := func(tag string) int {
		return slices.IndexFunc(fields, func(f reflect.StructField) bool { return tag != "" && f.Tag.Get("yaml") == tag })
	}
	if i := tagged(",line"); i >= 0 {
		into.FieldByIndex(fields[i].Index).SetInt(int64(node.Line))
	}
	return eachPair(node, func(key, value *yaml.Node) error {
		i := tagged(key.Value)
		if i < 0 || key.Value == ",line" {
			hint := suggest.Hint(key.Value, Fields(into.Addr().Interface()))
			return &Error{key.Line, fmt.Errorf("unknown field %q; %w", suggest.Name(key.Value), withColonHint(key, errors.New(hint)))}
		}
		return Within(key.Line, key.Value, decode(value, into.FieldByIndex(fields[i].Index), fields[i].Tag.Get("oneof")))
	})
}

// withColonHint explains {name:value}, which YAML reads as one name.
func withColonHint(key *yaml.Node, err error) error {
	if strings.Contains(key.Value, ":") {
		return errors.New("a space must follow the colon, as in name: value")
	}
	return err
}

func eachPair(node *yaml.Node, visit func(key, value *yaml.Node) error) error {
	const maxMerges = 64
	seen := map[string]bool{}
	// A mapping's own fields come first, and win over those that it merges in with "<<".
	queue := []*yaml.Node{node}
	for next := 0; next < len(queue); next++ {
		mapping := resolve(queue[next])
		if mapping.Kind != yaml.MappingNode && !isNull(mapping) {
			return errors.New("expected fields, as in name: value")
		}
		own := map[string]int{}
		for pair := range slices.Chunk(mapping.Content, 2) {
			key, value := resolve(pair[0]), pair[1]
			if line, repeated := own[key.Value]; repeated {
				return &Error{key.Line, fmt.Errorf("%q is given twice, first on line %d", suggest.Name(key.Value), line)}
			}
			own[key.Value] = key.Line
			switch {
			case key.Tag == "!!merge" && len(queue) > maxMerges:
				return errors.New("too many mappings are merged in")
			case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
				queue = append(queue, value.Content...)
			case key.Tag == "!!merge":
				queue = append(queue, value)
			case !seen[key.Value]:
				seen[key.Value] = true
				if err := visit(key, value); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }
