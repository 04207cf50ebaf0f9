package signature

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"
)

// x509Key is the keys and certificates of one file. Its signatures are bare, as openssl makes
// them: over SHA-256 for RSA and ECDSA, and over the digest itself for Ed25519.
type x509Key struct {
	private crypto.Signer
	// holders can check signatures. A bare key is a certificate with nothing else in it.
	holders []*x509.Certificate
}

func parsePEM(text []byte) (Key, error) {
	var key x509Key
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED") {
			return nil, errors.New(`it is encrypted: decrypt it on the way, as in --key <(openssl pkey -in FILE)`)
		}
		if err := key.add(block.Bytes); err != nil && block.Type != "EC PARAMETERS" {
			return nil, fmt.Errorf("its %s: %w", block.Type, err)
		}
	}
	if len(key.holders) == 0 {
		return nil, errors.New("its PEM text is damaged, or holds no key")
	}
	return key, nil
}

func parseDER(der []byte) (Key, error) {
	var key x509Key
	err := key.add(der)
	return key, err
}

func (k *x509Key) add(der []byte) error {
	holder, err := x509.ParseCertificate(der)
	if err != nil {
		holder = new(x509.Certificate)
		if private := parsePrivate(der); private != nil {
			k.private, holder.PublicKey = private, private.Public()
		} else if holder.PublicKey, err = x509.ParsePKIXPublicKey(der); err != nil {
			return errors.New("it is not a certificate, or an RSA, ECDSA or Ed25519 key")
		}
	}
	k.holders = append(k.holders, holder)
	return nil
}

func parsePrivate(der []byte) crypto.Signer {
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key
	}
	key, _ := x509.ParsePKCS8PrivateKey(der)
	signer, _ := key.(crypto.Signer)
	return signer
}

func (x509Key) place() (scheme, extension string) { return "x509", ".sig" }

func (k x509Key) sign(digest []byte) ([]byte, error) {
	hash := crypto.SHA256
	switch k.private.(type) {
	case nil:
		return nil, errPublic
	case ed25519.PrivateKey:
		hash = 0
	}
	return crypto.SignMessage(k.private, rand.Reader, digest, hash)
}

func (k x509Key) verify(digest, signature []byte) (string, error) {
	for _, holder := range k.holders {
		var algorithm x509.SignatureAlgorithm
		switch holder.PublicKey.(type) {
		case *rsa.PublicKey:
			algorithm = x509.SHA256WithRSA
		case *ecdsa.PublicKey:
			algorithm = x509.ECDSAWithSHA256
		case ed25519.PublicKey:
			algorithm = x509.PureEd25519
		}
		if holder.CheckSignature(algorithm, digest, signature) != nil {
			continue
		}
		if holder.Raw == nil {
			der, err := x509.MarshalPKIXPublicKey(holder.PublicKey)
			return fmt.Sprintf("the key with SHA-256 %x", sha256.Sum256(der)), err
		}
		if now := time.Now(); now.Before(holder.NotBefore) || now.After(holder.NotAfter) {
			return "", fmt.Errorf("the certificate of %s is valid only from %s to %s", holder.Subject, holder.NotBefore, holder.NotAfter)
		}
		return holder.Subject.String(), nil
	}
	return "", errors.New("it does not match")
}
