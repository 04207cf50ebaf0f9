package signature

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// joseKey is a JSON Web Key, or a set of them. Its signatures are compact JWS with a detached payload.
type joseKey []jose.JSONWebKey

func parseJWK(text []byte) (Key, error) {
	var set jose.JSONWebKeySet
	err := json.Unmarshal(text, &set)
	if err == nil && len(set.Keys) == 0 {
		set.Keys = make([]jose.JSONWebKey, 1)
		err = json.Unmarshal(text, &set.Keys[0])
	}
	if err == nil && slices.ContainsFunc(set.Keys, func(key jose.JSONWebKey) bool { return algorithms(key) == nil }) {
		err = errors.New("it is not an RSA, ECDSA or Ed25519 key: whoever could check a shared secret could also sign")
	}
	return joseKey(set.Keys), err
}

// algorithms returns those that a key may be used with. The first is for signing.
func algorithms(key jose.JSONWebKey) (fitting []jose.SignatureAlgorithm) {
	switch public := key.Public().Key.(type) {
	case *rsa.PublicKey:
		fitting = []jose.SignatureAlgorithm{jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512}
	case *ecdsa.PublicKey:
		fitting = []jose.SignatureAlgorithm{map[int]jose.SignatureAlgorithm{256: jose.ES256, 384: jose.ES384, 521: jose.ES512}[public.Params().BitSize]}
	case ed25519.PublicKey:
		fitting = []jose.SignatureAlgorithm{jose.EdDSA}
	}
	if own := jose.SignatureAlgorithm(key.Algorithm); own != "" && fitting != nil {
		return []jose.SignatureAlgorithm{own}
	}
	return fitting
}

func (joseKey) place() (scheme, extension string) { return "jose", ".jws" }

func (k joseKey) sign(digest []byte) ([]byte, error) {
	i := slices.IndexFunc(k, func(key jose.JSONWebKey) bool { return !key.IsPublic() })
	if i < 0 {
		return nil, errPublic
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithms(k[i])[0], Key: k[i]}, nil)
	if err != nil {
		return nil, err
	}
	signed, err := signer.Sign(digest)
	if err != nil {
		return nil, err
	}
	compact, err := signed.DetachedCompactSerialize()
	return []byte(compact + "\n"), err
}

func (k joseKey) verify(digest, signature []byte) (_ string, err error) {
	for _, key := range k {
		var signed *jose.JSONWebSignature
		if signed, err = jose.ParseDetached(strings.TrimSpace(string(signature)), digest, algorithms(key)); err != nil {
			continue
		}
		if _, err = signed.Verify(key.Public()); err == nil {
			return fmt.Sprintf("the key %q", cmp.Or(key.KeyID, "with no ID")), nil
		}
	}
	return "", err
}
