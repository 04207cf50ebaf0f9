// Package sandbox runs the pods of one machine and their containers, and remembers them
// across restarts. It puts together the executor, the image store, the network and the keeper.
//
// Each operation is a list of named steps, in pod_run.go, pod_stop.go, container_create.go,
// container_start.go or container_remove.go. The other pod_ and container_ files hold those
// steps, by the thing that they make and undo. [Pod] and [Container] are what callers see;
// objects.go has what the node keeps behind them.
//
// Invariants:
//
//   - Reads come from memory and wait for no I/O. What they return never changes.
//   - Intent comes before acquisition. An object's folder in the state directory is made first,
//     and whatever has a folder and no record is swept. Only a network attachment needs more,
//     so its record is saved before the first plugin runs.
//   - Each kind of object has one teardown. It can be repeated, ignores the request's deadline,
//     needs no free space, and serves failed creation, removal and recovery alike. One that
//     fails is owed, and is tried again until it succeeds. Only a failed RemoveContainer is
//     left to its caller to repeat: the container stays listed.
//   - An object is listed only once its record is saved, or while it owes a clean-up.
//
// Locks are taken in this order: a pod's gate, a container's turn, its updating lock, a record's
// editing lock, the event feed's, the node's. Only the first two are held while a plugin or hook runs.
package sandbox
