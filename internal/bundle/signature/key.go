// Package signature signs a bundle's digest, and checks it against the keys that it is given.
//
// Each scheme keeps its signatures in a folder of its own below signatures/, in the form that the
// scheme's usual tool reads. Nothing in a bundle is ever trusted as a key.
package signature

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const maxKeySize = 16 << 20

// Key makes or checks the signatures of one scheme.
type Key interface {
	// place returns the scheme's folder, and the extension of its files.
	place() (scheme, extension string)
	sign(digest []byte) ([]byte, error)
	// verify returns whose signature it is.
	verify(digest, signature []byte) (signer string, err error)
}

var (
	errPublic = errkind.Invalid.Mark(errors.New("the key is a public one, and signing needs the private one"))
	errLocked = errkind.Unauthorized.Mark(errors.New("the key is protected: give its passphrase with --passphrase-file"))
)

// ReadKey reads a key of any scheme, which it tells by content. The passphrase may be nil.
func ReadKey(path string, passphrase []byte) (Key, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("key: %w", err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxKeySize+1))
	if err == nil && len(raw) > maxKeySize {
		err = fmt.Errorf("it is larger than the limit of %d bytes", maxKeySize)
	}
	var key Key
	if err == nil {
		key, err = parseKey(raw, passphrase)
	}
	if err != nil {
		return nil, errkind.Invalid.Errorf("key %s: %w", path, err)
	}
	return key, nil
}

func parseKey(raw, passphrase []byte) (Key, error) {
	const derSequence, packetBit = 0x30, 0x80
	text, _ := textfile.Decode(raw) // a binary key is taken as it is
	switch text = bytes.TrimSpace(text); {
	case bytes.Contains(text, []byte("-----BEGIN PGP")):
		return parseArmored(text, passphrase)
	case bytes.Contains(text, []byte("-----BEGIN ")):
		return parsePEM(text)
	case bytes.HasPrefix(text, []byte("{")):
		return parseJWK(text)
	case len(raw) > 0 && raw[0] == derSequence:
		return parseDER(raw)
	case len(raw) > 0 && raw[0]&packetBit != 0:
		return parsePackets(raw, passphrase)
	}
	return nil, errors.New("it is not an OpenPGP key, an X.509 key or certificate, or a JSON Web Key")
}

// CheckCanSign reports why a key cannot sign, if it cannot.
func CheckCanSign(key Key) error {
	_, err := key.sign([]byte("a trial\n"))
	return err
}
