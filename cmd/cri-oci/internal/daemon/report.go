package daemon

import (
	"maps"
	"runtime"
	"slices"

	"github.com/cri-oci/cri-oci/internal/telemetry"
	"github.com/cri-oci/cri-oci/internal/version"
)

// report adds the node's metrics to a scrape. It reads only memory.
func (d *daemon) report(page *telemetry.Page) {
	page.Gauge("cri_oci_build_info", "Always 1; the labels name the build.")(1, "version", version.Number, "go_version", runtime.Version())
	failed := 0.0
	if d.reloadFailed.Load() {
		failed = 1
	}
	page.Gauge("cri_oci_config_reload_failed", "1 if the last reload was refused, so that the file is not in force.")(failed)
	d.reportPods(page)
	d.reportImages(page)
}

func (d *daemon) reportPods(page *telemetry.Page) {
	c := d.node.Counters()
	pods := page.Gauge("cri_oci_pods", "Pods, by state.")
	pods(float64(c.ReadyPods), "state", "ready")
	pods(float64(c.NotReadyPods), "state", "not_ready")
	containers := page.Gauge("cri_oci_containers", "Containers, by state.")
	for _, state := range slices.Sorted(maps.Keys(c.Containers)) {
		containers(float64(c.Containers[state]), "state", string(state))
	}
	page.Counter("cri_oci_oom_kills_total", "Containers that have ended for lack of memory.")(float64(c.OOMKills))
	page.Gauge("cri_oci_cleanups_owed", "Teardowns, such as CNI DELs, that are due or have failed.")(float64(c.OwedCleanUps))
}

func (d *daemon) reportImages(page *telemetry.Page) {
	m := d.images.Metrics()
	page.Gauge("cri_oci_images", "Images in the store.")(float64(m.Images))
	page.Gauge("cri_oci_image_store_bytes", "Disk space of the image store.")(float64(d.images.Usage().Bytes))
	page.Counter("cri_oci_image_pulls_total", "Pulls that have ended.")(float64(m.Pulls))
	page.Counter("cri_oci_image_pull_failures_total", "Pulls that have ended in an error.")(float64(m.FailedPulls))
	page.Counter("cri_oci_image_pull_seconds_total", "Time spent on pulls that have ended.")(m.PullTime.Seconds())
	page.Counter("cri_oci_image_downloaded_bytes_total", "Bytes received from registries.")(float64(m.DownloadedBytes))
	var remaining int64
	for _, pull := range m.Active {
		remaining += pull.Size - pull.Done
	}
	page.Gauge("cri_oci_image_pulls_running", "Pulls that have not ended yet.")(float64(len(m.Active)))
	page.Gauge("cri_oci_image_pull_remaining_bytes", "What those pulls still have to download.")(float64(remaining))
}
