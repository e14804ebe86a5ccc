//go:build !linux

package config

// isOpenForWriting cannot be told here.
func isOpenForWriting(string) bool { return false }
