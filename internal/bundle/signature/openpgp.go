package signature

import (
	"bytes"
	"fmt"

	"github.com/ProtonMail/go-crypto/openpgp"
)

// pgpKey is a key ring. Its first private key signs.
type pgpKey struct {
	ring       openpgp.EntityList
	passphrase []byte
}

func parseArmored(text, passphrase []byte) (Key, error) {
	ring, err := openpgp.ReadArmoredKeyRing(bytes.NewReader(text))
	return pgpKey{ring, passphrase}, err
}

func parsePackets(raw, passphrase []byte) (Key, error) {
	ring, err := openpgp.ReadKeyRing(bytes.NewReader(raw))
	return pgpKey{ring, passphrase}, err
}

func (pgpKey) place() (scheme, extension string) { return "gpg", ".asc" }

func (k pgpKey) sign(digest []byte) ([]byte, error) {
	for _, signer := range k.ring {
		if signer.PrivateKey == nil {
			continue
		}
		if err := signer.DecryptPrivateKeys(k.passphrase); err != nil && k.passphrase == nil {
			return nil, errLocked
		} else if err != nil {
			return nil, fmt.Errorf("the passphrase does not unlock the key: %w", err)
		}
		var signature bytes.Buffer
		err := openpgp.ArmoredDetachSign(&signature, signer, bytes.NewReader(digest), nil)
		return append(signature.Bytes(), '\n'), err
	}
	return nil, errPublic
}

func (k pgpKey) verify(digest, signature []byte) (string, error) {
	check := openpgp.CheckDetachedSignature
	if bytes.Contains(signature, []byte("-----BEGIN PGP")) {
		check = openpgp.CheckArmoredDetachedSignature
	}
	signer, err := check(k.ring, bytes.NewReader(digest), bytes.NewReader(signature), nil)
	if err != nil {
		return "", err
	}
	name := fmt.Sprintf("%X", signer.PrimaryKey.Fingerprint)
	if identity := signer.PrimaryIdentity(); identity != nil {
		name = fmt.Sprintf("%q, %s", identity.Name, name)
	}
	return name, nil
}
