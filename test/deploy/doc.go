// Package deploy tests pgslrq as it is deployed: the real binary, with each party
// as its own process on loopback, holding only its own bundle.
//
// Two tests have a long form:
//
//	go test ./test/deploy -v -run Crash -kills 200 -timeout 60m
//	go test ./test/deploy -v -run Soak -soak 10m -timeout 20m
package deploy
