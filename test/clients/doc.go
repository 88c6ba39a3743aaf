// Package clients runs real drivers and tools against the proxy and against plain
// PostgreSQL, and compares all that they print and all that they wrote. The tests
// have the build tag clients; make test-clients installs the clients and runs them.
package clients
