package sandbox

// Counters are what an operator watches.
type Counters struct {
	ReadyPods, NotReadyPods int
	Containers              map[State]int
	// OOMKills counts the containers that have ended as [OOMKilled] since Open.
	OOMKills uint64
	// OwedCleanUps counts the teardowns, such as CNI DELs, that are due or have failed.
	OwedCleanUps int
}

// Counters returns the present counts.
func (n *Node) Counters() Counters {
	counters := Counters{
		Containers:   map[State]int{Created: 0, Running: 0, Exited: 0},
		OOMKills:     n.oomKills.Load(),
		OwedCleanUps: n.debts.Len(),
	}
	for _, pod := range n.Pods() {
		if pod.Ready {
			counters.ReadyPods++
		} else {
			counters.NotReadyPods++
		}
	}
	for _, c := range n.Containers() {
		counters.Containers[c.State]++
	}
	return counters
}
