// Package compat checks that a build keeps what the last release promised. Start it with ./run.
package compat
