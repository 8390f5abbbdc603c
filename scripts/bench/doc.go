// Package bench holds the benchmarks that scripts/bench.sh runs. They drive the
// built program with its default settings, verify every result, and print tables.
package bench
