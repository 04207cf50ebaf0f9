package network

import (
	"math"
	"strconv"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	ingressAnnotation = "kubernetes.io/ingress-bandwidth"
	egressAnnotation  = "kubernetes.io/egress-bandwidth"

	// Kubernetes' bounds for these annotations.
	minRate = 1e3
	maxRate = 1e15
)

// bandwidth holds a pod's limits in bits a second; 0 is no limit.
type bandwidth struct{ ingress, egress uint64 }

func bandwidthOf(annotations map[string]string) (limits bandwidth, err error) {
	if limits.ingress, err = rateOf(annotations, ingressAnnotation); err != nil {
		return bandwidth{}, err
	}
	limits.egress, err = rateOf(annotations, egressAnnotation)
	return limits, err
}

func rateOf(annotations map[string]string, name string) (uint64, error) {
	text, ok := annotations[name]
	if !ok {
		return 0, nil
	}
	rate, ok := parseQuantity(text)
	if !ok || rate < minRate || rate > maxRate {
		return 0, errkind.Invalid.Errorf("annotation %s is %.40q, not a number of bits a second from 1k to 1P, such as 10M", name, text)
	}
	return uint64(math.Round(rate)), nil
}

// parseQuantity reads a Kubernetes quantity, such as 1.5M, 2Gi or 1e6. The library for that
// would bring the API machinery's start-up cost into every command.
func parseQuantity(text string) (float64, bool) {
	number := strings.TrimRight(text, "mkKMGTPEi")
	suffix := text[len(number):]
	// ParseFloat alone would also take "inf", "0x10" and "1_000".
	if strings.Trim(number, "0123456789.+-eE") != "" || strings.ContainsAny(number, "_xX") {
		return 0, false
	}
	if suffix != "" && strings.ContainsAny(number, "eE") {
		return 0, false
	}
	scale, known := map[string]float64{
		"m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15, "E": 1e18,
		"Ki": 1 << 10, "Mi": 1 << 20, "Gi": 1 << 30, "Ti": 1 << 40, "Pi": 1 << 50, "Ei": 1 << 60,
	}[suffix]
	value, err := strconv.ParseFloat(number, 64)
	return value * scale, known && err == nil
}
