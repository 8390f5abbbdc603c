package statuspage

import (
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fmsrfs/fmsrfs/archive"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
)

const metricPrefix = "fmsrfs_"

type metric struct {
	name  string // a counter's ends in _total
	help  string
	value float64
}

func serveMetrics(w http.ResponseWriter, r *http.Request, status archive.Status) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { collect(out, status) }),
	)

	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, r)
}

func collect(out chan<- prometheus.Metric, status archive.Status) {
	for _, m := range archiveMetrics(status) {
		out <- m.with(nil)
	}

	// Names that are not UTF-8 could meet in one label.
	for _, series := range status.Series {
		name := prometheus.Labels{"name": strings.Trim(strconv.Quote(series.Newest.Name), `"`)}
		if utf8.ValidString(series.Newest.Name) && !strings.Contains(series.Newest.Name, `\`) {
			name["name"] = series.Newest.Name
		}

		out <- metric{"series_snapshots", "Snapshots of one name.", float64(series.Count)}.with(name)
		out <- metric{"series_last_timestamp_seconds", "When the latest of them was made.", seconds(series.Newest.Time)}.with(name)
		out <- metric{"series_last_failed_files", "Files that its backup could not read.", float64(series.Newest.Failed)}.with(name)
	}

	for _, l := range status.Layouts {
		labels := prometheus.Labels{"width": strconv.Itoa(l.Width), "need": strconv.Itoa(l.Need), "code": l.Code}
		out <- metric{"layout_segments", "Segments of one layout.", float64(l.Segments)}.with(labels)
	}

	for _, server := range status.Servers {
		number := strconv.Itoa(server.Server)

		for _, m := range serverMetrics(server) {
			out <- m.with(prometheus.Labels{"server": number})
		}

		for _, known := range health.States {
			state := string(known)
			m := metric{"server_state", "1 for the state that a server is in, 0 for the others.", oneIf(server.State == state)}
			out <- m.with(prometheus.Labels{"server": number, "state": state})
		}

		m := metric{"server_info", "A server's address.", 1}
		out <- m.with(prometheus.Labels{"server": number, "url": strings.ToValidUTF8(server.URL, "\uFFFD")})
	}
}

func archiveMetrics(s archive.Status) []metric {
	return []metric{
		{"last_snapshot_timestamp_seconds", "When the latest snapshot was made; 0 if there is none.", seconds(s.LastSnapshotTime)},
		{"last_commit_timestamp_seconds", "When the latest commit was made.", seconds(s.LastCommitTime)},
		{"backup_overdue", "1 if the last complete snapshot of some backup is older than backup_due.", oneIf(s.BackupOverdue)},
		{"servers_needed", "Servers that it takes to read a new segment.", float64(s.Need)},
		{"servers_can_lose", "Further servers that can be lost now without losing data.", float64(s.CanLose)},
		{"pending_bytes", "Data that is in the spool and not yet on the servers.", float64(s.PendingBytes)},
		{"upload_failing", "1 while uploads fail.", oneIf(s.UploadError != "")},
		{"read_only", "1 if this home cannot write.", oneIf(s.ReadOnly)},
		{"commit", "Number of the latest commit.", float64(s.Commit)},
		{"data_bytes", "Size of all segments before coding.", float64(s.DataBytes)},
		{"live_bytes", "Size of what the present files need, before coding.", float64(s.LiveBytes)},
		{"history_bytes", "Size of what only earlier versions need, before coding.", float64(s.HistoryBytes)},
		{"stored_bytes", "Size of all shards.", float64(s.StoredBytes)},
		{"cache_bytes", "Size of the read cache.", float64(s.CacheBytes)},
		{"segments", "Segments in the archive.", float64(s.Segments)},
		{"segments_degraded", "Segments with a missing or damaged shard.", float64(s.DegradedSegments)},
		{"segments_lost", "Segments with data that cannot be recovered.", float64(s.LostSegments)},
		{"losses", "Losses of changes before their upload that have not been acknowledged.", float64(len(s.Losses))},
		{"tokens", "Precomputed challenges that are left.", float64(s.Tokens)},
		{"locked_until_timestamp_seconds", "When the first lock of an object in use may end; 0 if none is known.", seconds(s.LockedUntil)},
		{"last_check_timestamp_seconds", "When the latest check ran; 0 if none has.", seconds(s.LastCheck)},
		{"checker_enabled", "1 if the idle checker is on.", oneIf(s.Checker.Enabled)},
		{"checker_coverage_ratio", "Share of the archive that the current sweep has read.", s.Checker.Coverage},
		{"checker_last_sweep_timestamp_seconds", "When the latest sweep ended; 0 if none has.", seconds(s.Checker.LastSweep)},
		{"checker_today_bytes", "Bytes spent of the checker's daily budget.", float64(s.Checker.BytesToday)},
		{"checker_today_requests", "Requests spent of the checker's daily budget.", float64(s.Checker.RequestsToday)},
	}
}

func serverMetrics(s archive.ServerStatus) []metric {
	return []metric{
		{"server_damaged_shards", "Shards that a server lacks or has damaged.", float64(s.DamagedShards)},
		{"server_stored_bytes", "Size of a server's shards.", float64(s.StoredBytes)},
		{"server_read_bytes_total", "Bytes downloaded from a server.", float64(s.BytesRead)},
		{"server_written_bytes_total", "Bytes uploaded to a server.", float64(s.BytesWritten)},
		{"server_requests_total", "Requests sent to a server.", float64(s.Requests)},
	}
}

func (m metric) with(labels prometheus.Labels) prometheus.Metric {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(m.name, "_total") {
		kind = prometheus.CounterValue
	}

	return prometheus.MustNewConstMetric(prometheus.NewDesc(metricPrefix+m.name, m.help, nil, labels), kind, m.value)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}

	return 0
}

func seconds(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}

	return float64(t.Unix())
}
