// Package egress tests the built binary's ways out against servers that others wrote. Start it with ./run.
package egress
