// Cluster runs Kubernetes on cri-oci in throwaway nodes. It needs root.
//
//	cluster [-runtime containerd] up DIR    start one, and leave a kubeconfig in DIR
//	cluster down DIR                        end it, and remove DIR
//	cluster [-pods N] [-rounds N] time      time pods from creation to Ready, on both runtimes
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"github.com/cri-oci/cri-oci/test/internal/cluster"
)

func main() {
	var runtime cluster.Runtime
	flag.TextVar(&runtime, "runtime", cluster.CRIOCI, "what `runtime` up gives the kubelets")
	pods := flag.Int("pods", 100, "how many pods time creates at once")
	rounds := flag.Int("rounds", 3, "how often time does so on each runtime")
	flag.Parse()

	err := errors.New("usage: cluster [FLAG...] up DIR | down DIR | time")
	switch verb, dir := flag.Arg(0), flag.Arg(1); {
	case verb == "time" && *pods > 0 && *rounds > 0:
		err = timePods(*pods, *rounds)
	case dir == "":
	case verb == "up":
		err = up(runtime, dir)
	case verb == "down":
		err = down(dir)
	case verb == "hold":
		err = hold(runtime)
	case verb == "run":
		err = run(runtime, flag.Arg(1))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}
