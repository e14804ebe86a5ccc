// Command sidesign runs the signing agent, and talks to a running one.
package main

import "github.com/sidesign/sidesign/agent"

// version is set by the linker.
var version string

func main() { agent.Main(version) }
