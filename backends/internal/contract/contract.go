// Package contract is the test suite that every backend passes.
package contract

import "github.com/sidesign/sidesign/internal/testrig/contract"

// A Fixture is an open key with one version.
type Fixture = contract.Fixture

// Run checks one key against the contract, and closes it.
var Run = contract.Run
