# The default profile forbids little beyond what a container's namespaces and
# capabilities already do. It closes the ways from /proc and /sys to the host.
profile cri-oci-default flags=(attach_disconnected,mediate_deleted) {
  capability,
  file,
  network,
  unix,
  umount,
  deny mount,

  # Whoever may act on other processes, as the runtime does, may act on these.
  signal (receive),
  ptrace (readby, tracedby),
  # They themselves reach only their own kind, also under a stacked label.
  signal (send) peer=cri-oci-default,
  signal (send) peer=cri-oci-default//&*,
  ptrace (read, trace) peer=cri-oci-default,
  ptrace (read, trace) peer=cri-oci-default//&*,

  deny /proc/{kcore,kmem,mem,sysrq-trigger} rwklx,
  deny /proc/sys/fs/** wklx,
  # All of /proc/sys/kernel but shm*, which an IPC namespace contains.
  deny /proc/sys/kernel/{[^s]**,s[^h]**,sh[^m]**} wklx,

  # All of /sys but /sys/fs/cgroup.
  deny /sys/{[^f]*,f[^s]*}/** wklx,
  deny /sys/fs/{[^c]*,c[^g]*,cg[^r]*}/** wklx,
  deny /sys/{firmware,kernel/security,devices/virtual/powercap}/** rwklx,
}
