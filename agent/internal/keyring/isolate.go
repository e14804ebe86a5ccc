package keyring

import "github.com/sidesign/sidesign/agent/internal/isolate"

// openIsolated opens a PKCS#11 key unless its isolate field is false.
var openIsolated = isolate.Open
