// Package slrq is the trusted side of pgslrq as a library: it keeps tables,
// encrypted, at a DSP, and answers range queries over them with a DSP and a DAP
// that do not collude. It needs no PostgreSQL.
//
// The scheme is that of "Towards Privacy-Preserving Range Queries with Secure
// Learned Spatial Index over Encrypted Data" by Wang, Lu, Wu, Tian, Song, Li and
// Zhang, mended so that recall is exactly 1. What each cloud learns is stated in
// docs/security.md. The cryptography has not been audited.
//
// A [Client] holds the [Keys] and the connections. All reading and writing is
// done in a [Tx]. A table's [Row] is a [Key] for each range column, and opaque
// data; [Tx.Query] returns the rows whose keys lie in a [Box].
package slrq
