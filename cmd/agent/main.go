// Command agent is the sidesign command under another name.
package main

import "github.com/sidesign/sidesign/agent"

// version is set by the linker.
var version string

func main() { agent.Main(version) }
