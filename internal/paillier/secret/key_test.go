package secret

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/paillier"
)

func TestRoundTrip(t *testing.T) {
	k, err := Generate(2048)
	if err != nil {
		t.Fatal(err)
	}
	if k, err = Parse(k.Marshal()); err != nil {
		t.Fatal(err)
	}
	pk, err := paillier.ParsePublicKey(k.Public().Marshal())
	if err != nil {
		t.Fatal(err)
	}
	cs, _ := pk.Pack([][]paillier.Ciphertext{pk.Encrypt([]paillier.Plaintext{{5}, {7}})}, 64)
	cs, _ = pk.Blind(cs, []paillier.Plaintext{{1, 1}})
	ms, err := k.Decrypt(cs)
	if err != nil || ms[0][0] != 6 || ms[0][1] != 8 {
		t.Fatal(ms, err)
	}
}
