package keyring

import "github.com/sidesign/sidesign/backends/pkcs11"

// openIsolated opens a PKCS#11 key unless its isolate field is false.
var openIsolated = pkcs11.Open
