// Package role names the three parties, as their certificates do.
package role

import "strings"

// A Role is what a party may do.
type Role string

// The parties.
const (
	Proxy Role = "proxy"
	DSP   Role = "dsp"
	DAP   Role = "dap"
)

// DNSName is the one subject alternative name in a certificate of this role.
// Peers check it in place of a host name, so a replica can move without a new
// certificate.
func (r Role) DNSName() string { return string(r) + ".pgslrq.internal" }

// String returns the name used in messages.
func (r Role) String() string {
	if r == Proxy {
		return string(r)
	}
	return strings.ToUpper(string(r))
}
