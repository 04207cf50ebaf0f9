package sandbox

import "github.com/cri-oci/cri-oci/sandbox/internal/keeper"

// KeeperCommand is the first argument with which a node runs its own program as the keeper.
const KeeperCommand = keeper.Command

// RunKeeper is the keeper: the process that outlives the daemon, is the parent of all containers,
// and writes their logs. A program that opens a node must call it, and then exit, when it is run
// with the arguments [KeeperCommand] and dir.
func RunKeeper(dir string) error { return keeper.Main(dir) }
