// Package e2e holds the tests that use the built program as people do: through
// real mounts, with real tools, on real servers, and with real kills.
package e2e
