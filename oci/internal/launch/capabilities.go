package launch

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

type capabilities struct{ bounding, effective, permitted, inheritable, ambient capability.Set }

// resolveCapabilities leaves out, with a warning, what cannot be granted. The specification asks
// for that, so that one bundle runs on a host and in a nested node alike.
func (l *Launch) resolveCapabilities() {
	asked := l.Process.Capabilities
	if asked == nil {
		return
	}
	grantable := capability.Grantable()
	if l.mapped {
		grantable = capability.Known() // a user namespace starts with all
	}
	var refused []string
	resolve := func(names []string, within capability.Set) (set capability.Set) {
		for _, name := range names {
			if one := capability.Named(name) & within; one != 0 {
				set |= one
			} else if !slices.Contains(refused, name) {
				refused = append(refused, name)
			}
		}
		return set
	}
	c := &l.capabilities
	c.bounding = resolve(asked.Bounding, grantable)
	c.permitted = resolve(asked.Permitted, grantable)
	c.effective = resolve(asked.Effective, c.permitted)
	c.inheritable = resolve(asked.Inheritable, c.bounding)
	c.ambient = resolve(asked.Ambient, c.permitted&c.inheritable)
	if len(refused) > 0 {
		l.warnf("process.capabilities: %v cannot be granted as asked: this host lacks them, or another set that they depend on does", refused)
	}
}

func (c capabilities) dropBounding(b *stub.Batch) {
	unwanted := capability.Known() &^ c.bounding
	for number := range 64 {
		if unwanted.Has(number) {
			b.Call("drop a bounding capability", unix.SYS_PRCTL, stub.Int(unix.PR_CAPBSET_DROP), stub.Int(number))
		}
	}
}

// apply sets the three sets that capset(2) governs, with borrowed in the first two.
func (c capabilities) apply(b *stub.Batch, borrowed capability.Set) {
	var halves [2]unix.CapUserData
	for i := range halves {
		half := func(s capability.Set) uint32 { return uint32(s >> (32 * i)) }
		halves[i] = unix.CapUserData{Effective: half(c.effective | borrowed), Permitted: half(c.permitted | borrowed), Inheritable: half(c.inheritable)}
	}
	b.Call("set capabilities", unix.SYS_CAPSET, b.Words(unix.LINUX_CAPABILITY_VERSION_3), b.Data(stub.Bytes(&halves)))
}

func (c capabilities) raiseAmbient(b *stub.Batch) {
	b.Call("clear ambient capabilities", unix.SYS_PRCTL, stub.Int(unix.PR_CAP_AMBIENT), stub.Int(unix.PR_CAP_AMBIENT_CLEAR_ALL))
	for number, name := range capability.Names {
		if c.ambient.Has(number) {
			b.Call("make "+name+" ambient", unix.SYS_PRCTL, stub.Int(unix.PR_CAP_AMBIENT), stub.Int(unix.PR_CAP_AMBIENT_RAISE), stub.Int(number))
		}
	}
}
