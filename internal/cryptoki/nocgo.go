//go:build !cgo

package cryptoki

import "github.com/sidesign/sidesign/internal/fault"

// HasCgo says whether this build can load a module.
const HasCgo = false

// ErrNoCgo is what anything that needs a module comes to in this build.
var ErrNoCgo = fault.Errorf(fault.ErrDenied, "this sidesign was built without cgo, so it cannot load a PKCS#11 module\nhint: use a build made with CGO_ENABLED=1")
