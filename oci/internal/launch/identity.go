package launch

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// joinKeyring parts the process from the runtime's keys. A container's processes meet in a
// keyring of its name, which they can find only if its user may search it.
func (l *Launch) joinKeyring(b *stub.Batch) {
	if l.Keyring == "" {
		return
	}
	const possessorAll, userViewReadSearchLink = 0x3f000000, 0x001b0000
	keyring := b.Call("join a session keyring", unix.SYS_KEYCTL, stub.Int(unix.KEYCTL_JOIN_SESSION_KEYRING), b.String(l.Keyring)).
		Tolerate(unix.ENOSYS).Result()
	b.Call("share the session keyring", unix.SYS_KEYCTL, stub.Int(unix.KEYCTL_SETPERM), keyring, stub.Int(possessorAll|userViewReadSearchLink)).
		Tolerate(unix.ENOSYS)
}

func (l *Launch) changeIdentity(b *stub.Batch) {
	user := l.Process.User
	if user.Umask != nil {
		b.Call("set the umask", unix.SYS_UMASK, stub.Int(*user.Umask))
	}
	// The primary group is a supplementary one too, or a set-group-ID program would shed it,
	// and with it a file's denial of access to that group.
	groups := user.AdditionalGids
	if !slices.Contains(groups, user.GID) {
		groups = append([]uint32{user.GID}, groups...)
	}
	list, _ := binary.Append(nil, binary.NativeEndian, groups) // fails only on a type of no fixed size
	setGroups := b.Call("set the supplementary groups", unix.SYS_SETGROUPS, stub.Int(len(groups)), b.Data(list))
	if l.mapped && len(groups) == 1 {
		setGroups.Tolerate(unix.EPERM) // a user namespace made by an ordinary user forbids the call
	}
	l.capabilities.dropBounding(b)
	b.Call("keep capabilities", unix.SYS_PRCTL, stub.Int(unix.PR_SET_KEEPCAPS), stub.Int(1))
	b.SetUser(user.UID, user.GID)

	var borrowed capability.Set
	if l.borrowsAdmin() {
		borrowed = 1 << unix.CAP_SYS_ADMIN
	}
	l.capabilities.apply(b, borrowed)
	l.capabilities.raiseAmbient(b)
	if l.Process.NoNewPrivileges {
		b.Call("set no-new-privileges", unix.SYS_PRCTL, stub.Int(unix.PR_SET_NO_NEW_PRIVS), stub.Int(1))
	}
}

// Powerless adds the steps that leave a stub, which will never call execve, with no privilege.
func Powerless(b *stub.Batch, uid, gid uint32) {
	b.Call("drop the supplementary groups", unix.SYS_SETGROUPS)
	b.SetUser(uid, gid)
	capabilities{}.apply(b, 0)
	b.Call("set no-new-privileges", unix.SYS_PRCTL, stub.Int(unix.PR_SET_NO_NEW_PRIVS), stub.Int(1))
}
