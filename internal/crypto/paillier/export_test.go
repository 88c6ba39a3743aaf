package paillier

// PoolSize is the bound on Pooled.
const PoolSize = poolSize

// Pooled returns how many randomisers are ready.
func (pk *PublicKey) Pooled() int { return len(pk.pool) }
