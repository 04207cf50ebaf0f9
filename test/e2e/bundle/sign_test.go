package bundle

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
)

func signedUser(t *testing.T) *user {
	u := newUser(t)
	u.do(everyKind + makeKeys + `cri-oci spec -b b; runs b 'echo ran'; cri-oci bundle sign b --key key.pem`)
	return u
}

func TestChangingAnyAttributeOfAnyResourceFailsVerification(t *testing.T) {
	u := signedUser(t)
	changes := [][2]string{
		{"file", "echo other >$f"}, {"hardlink", "cp -a $f x; mv x $f"}, {"hardlink", "ln -f file $f"}, {"symlink", "ln -sf first $f"},
		{"char", "rm $f; mknod $f c 1 5"}, {"char", "rm $f; mknod $f c 2 3"}, {"block", "rm $f; mknod $f b 7 1"},
		{"block", "rm $f; mknod $f c 7 0"}, {"fifo", "rm $f; touch $f"}, {"file", "setfattr -n user.a $f"}, {"new", "mkdir $f"},
	}
	for _, name := range []string{"file", "dir", "hardlink", "symlink", "char", "block", "fifo", "socket"} {
		for _, change := range []string{"mv $f $f.2", "chown -h 1 $f", "chgrp -h 1 $f", "chmod u+s $f", "setfattr -h -n trusted.a -v b $f"} {
			if name != "symlink" || change != "chmod u+s $f" { // Linux has no such call
				changes = append(changes, [2]string{name, change})
			}
		}
	}
	for _, c := range changes {
		u.do(`rm -rf c; cri-oci bundle copy b c; cri-oci bundle verify c --key cert.pem; cd c/rootfs/k; f=` + c[0] + "; " + c[1])
		u.refused(`cri-oci bundle verify c --key cert.pem # `+c[1], "not as it was signed", "rootfs/k/"+c[0])
	}
}

func TestTimesAndTheRuntimeFileAreNotSigned(t *testing.T) {
	signedUser(t).want(`find b -exec touch -h -d 1999-01-01 {} +; echo '{}' >b/runtime.json; cri-oci bundle verify b --key cert.pem`,
		`Verified: "signatures/x509/signature.sig" by CN=builder`)
}

func TestOnlyTheGivenKeysAreTrusted(t *testing.T) {
	u := signedUser(t)
	u.want(`cri-oci run --verify-key other-cert.pem --verify-key cert.pem $ID b`, "ran")
	u.refused(`cri-oci run --verify-key other-cert.pem $ID b`, "no given key has signed")
	u.refused(`cri-oci bundle sign b --key cert.pem`, "signing needs the private one")
	// A stranger signs the changed bundle, and so writes the listing too.
	u.refused(`touch b/rootfs/x; cri-oci bundle sign b --key other-key.pem --name other; cri-oci create --verify-key cert.pem $ID b`, "no given key has signed")
	u.refused(`rm -r b/signatures; cri-oci bundle verify b --key cert.pem`, "not signed")
	u.refused(`mv b/rootfs outside; ln -s ../outside b/rootfs; cri-oci bundle sign b --key key.pem; cri-oci run --verify-key cert.pem $ID b`, "no signature covers it")
}

func TestGPGAndCriOciAcceptEachOthersSignatures(t *testing.T) {
	u := newUser(t)
	const gpg = `export GNUPGHOME=/run/gnupg; mkdir -p -m 700 $GNUPGHOME; trap 'gpgconf --kill all' EXIT
		gpg() { command gpg -q --batch --pinentry-mode loopback --s2k-count 65536 --passphrase "$pass" "$@"; }; pass=; `
	for _, algorithm := range []string{"ed25519", "rsa2048"} {
		u.do(`rm -rf /run/gnupg b/signatures b/config.json; cri-oci spec -b b; ` + gpg + `gpg --quick-gen-key builder ` + algorithm + ` sign 2>/dev/null
			gpg --export >public.gpg; gpg --armor --export-secret-keys >private.asc`)
		u.do(gpg + `cri-oci bundle sign b --key private.asc; cri-oci bundle digest b | gpg --verify b/signatures/gpg/signature.asc -`)
		u.do(gpg + `cri-oci bundle digest b | gpg --detach-sign --armor >b/signatures/gpg/signature.asc; cri-oci bundle verify b --key public.gpg`)
		u.refused(gpg+`touch b/new; cri-oci bundle digest b | gpg --verify b/signatures/gpg/signature.asc -`, "BAD signature")
		u.refused(`cri-oci bundle verify b --key public.gpg`, "added new")
		u.do(`rm b/new`)
	}
	u.do(gpg + `pass=sesame; gpg --quick-gen-key locked ed25519 sign 2>/dev/null; gpg --export-secret-keys locked >locked.gpg`)
	u.refused(`cri-oci bundle sign b --key locked.gpg`, "--passphrase-file")
	u.do(`printf 'sesame\r\n' >pass; cri-oci bundle sign b --key locked.gpg --passphrase-file pass; cri-oci bundle verify b --key locked.gpg; rm -r /run/gnupg`)
}

func TestOpenSSLAndCriOciAcceptEachOthersSignatures(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b`)
	for algorithm, hash := range map[string]string{"RSA": "-digest sha256", "EC -pkeyopt ec_paramgen_curve:P-384": "-digest sha256", "ED25519": ""} {
		pkeyutl := `openssl pkeyutl -rawin -in digest ` + hash
		u.want(`openssl genpkey -quiet -algorithm `+algorithm+` -out key.pem; openssl req -x509 -key key.pem -subj /CN=builder -outform DER -out cert.der
			cri-oci bundle sign b --key key.pem >/dev/null; cri-oci bundle digest b >digest
			`+pkeyutl+` -verify -certin -keyform DER -inkey cert.der -sigfile b/signatures/x509/signature.sig`, "Signature Verified Successfully")
		u.want(`rm b/signatures/x509/*; `+pkeyutl+` -sign -inkey key.pem -out b/signatures/x509/theirs; cri-oci bundle verify b --key cert.der`,
			`Verified: "signatures/x509/theirs" by CN=builder`)
	}
}

func TestSchemesStandSideBySide(t *testing.T) {
	u := signedUser(t)
	key := jose.JSONWebKey{Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), KeyID: "one"}
	private, err := json.Marshal(key)
	must(t, err)
	public, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{key.Public()}})
	must(t, err)
	u.write("private.jwk", "\ufeff"+string(private))
	u.write("public.jwk", string(public))
	u.want(`cri-oci bundle sign b --key private.jwk; cri-oci bundle verify b --key public.jwk; cri-oci bundle verify b --key cert.pem >/dev/null`,
		`Wrote signatures/jose/signature.jws Verified: "signatures/jose/signature.jws" by the key "one"`)
	// The file is a compact JWS without its payload, so Ed25519 alone can check it.
	header, signature, _ := strings.Cut(u.do(`cat b/signatures/jose/signature.jws`), "..")
	raw, err := base64.RawURLEncoding.DecodeString(signature)
	must(t, err)
	signed := header + "." + base64.RawURLEncoding.EncodeToString([]byte(u.do(`cri-oci bundle digest b`)+"\n"))
	if !ed25519.Verify(key.Public().Key.(ed25519.PublicKey), []byte(signed), raw) {
		t.Error("the JWS does not sign the digest as its detached payload")
	}
	u.refused(`rm b/rootfs/k/fifo; cri-oci bundle verify b --key public.jwk`, "removed rootfs/k/fifo")
	u.refused(`echo '{"kty": "oct", "k": "c2VjcmV0"}' >secret.jwk; cri-oci bundle sign b --key secret.jwk`, "shared secret")
}

func TestASealedBundleIsNotChangedByRunning(t *testing.T) {
	u := newUser(t)
	u.want(makeKeys+`rmdir b/rootfs/{proc,sys}; cri-oci spec -b b; runs b 'touch /x 2>&1 || true'; cri-oci bundle seal b --key key.pem >/dev/null
		cri-oci run --verify-key cert.pem $ID b; cri-oci run --verify-key cert.pem $ID b`, "touch: /x: Read-only file system touch: /x: Read-only file system")
}

func TestOneSignalEndsSigningAndLeavesNothing(t *testing.T) {
	u := newUser(t)
	// Opening the FIFO returns once the command has begun to read its key.
	u.want(`cri-oci spec -b b; mkfifo key; cri-oci bundle sign b --key key & exec 3>key
		kill $!; wait $! 2>/dev/null || echo $?; ls b`, "143 config.json rootfs")

	// A bundle's own program runs in a container, which must go first.
	u.write("b/digest", "#!/bin/sh\necho begun >&2; exec sleep 1000\n")
	u.refused(makeKeys+`mkfifo said; cri-oci bundle sign b --program --key key.pem 2>said & exec 3<said
		read -r <&3; kill $!; cat <&3; wait $!`, "terminated")
	u.want(`ls b`, "config.json digest rootfs")
}

func TestTheDigestIsBroughtUpToDateFromTheChangedFiles(t *testing.T) {
	u := newUser(t)
	u.do(`cri-oci spec -b b; cri-oci bundle digest b --listing listing; echo more >>b/rootfs/etc/passwd`)
	// The unnamed change shows that only the named file is read.
	u.want(`touch b/unnamed; cri-oci bundle digest b --listing listing --changed rootfs/etc/passwd; rm b/unnamed`, u.do(`cri-oci bundle digest b`))
	u.refused(`cri-oci bundle digest b/rootfs --listing listing --changed rootfs`, "is not a bundle")
	u.refused(`cri-oci bundle digest b --changed x`, "needs the --listing")
	u.refused(`cri-oci bundle digest b --listing listing --changed ../x`, "not a path from the top")
}

// The script is the manual's specification of the digest, for names that need no escape.
func TestASecondImplementationGivesTheSameDigest(t *testing.T) {
	u := signedUser(t)
	u.want(`cd b; declare -A first; { echo 'cri-oci set hash 1'
		while read -r path; do
			read -r inode mode owner group major minor type < <(stat -c '%i %04a %u %g %Hr %Lr %F' "$path")
			detail=-
			case ${first[$inode]:+hardlink}$type in
			hardlink*) kind=hardlink detail=${first[$inode]} ;;
			regular*) kind=file detail=$(sha256sum <"$path" | cut -c-64) ;;
			symbolic*) kind=symlink detail=$(readlink "$path") ;;
			character*) kind=char detail=$major:$minor ;;
			block*) kind=block detail=$major:$minor ;;
			directory) kind=dir ;;
			*) kind=$type ;;
			esac
			: "${first[$inode]:=$path}"
			echo "$path $kind $mode $owner $group $detail" | sha256sum | cut -c-64
		done < <(find * -path signatures -prune -o -print | sort); } | sha256sum | sed 's/^/sha256:/; s/ .*//'`, u.do(`cri-oci bundle digest b`))
}

func TestABundlesOwnDigestProgramRunsOnlyWhenAskedAndConfined(t *testing.T) {
	u := signedUser(t)
	u.write("b/digest", "#!/usr/bin/env bash\ncd $1; touch written 2>/dev/null; ls /sys/class/net; ls -d $PWD /root 2>/dev/null; sha256sum <rootfs/k/file | cut -c-8\n")
	u.want(`chmod 0 b/rootfs/k/file; cri-oci bundle digest b --program; ls b; cri-oci bundle digest b | cut -c-7`, "lo 434728a4 config.json digest rootfs signatures sha256:")
	u.do(`cri-oci bundle sign b --program --key key.pem; cri-oci bundle verify b --program --key cert.pem`)
	u.refused(`echo other >b/rootfs/k/file; cri-oci bundle verify b --program --key cert.pem`, "no given key has signed")
	u.refused(`printf '#!/bin/sh\necho broken >&2; exit 3' >b/digest; cri-oci bundle digest b --program`, "exit status 3", "broken")
	u.refused(`printf '#!/bin/sh\nyes' >b/digest; cri-oci bundle digest b --program`, "printed more than")
}
