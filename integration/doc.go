// Package integration holds the tests that run the built binary, with real mounts and loopback origins.
package integration
