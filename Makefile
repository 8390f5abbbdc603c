# Each target calls a script, which says what it needs.
.PHONY: test ci histories compatibility bench release

test:
	scripts/test.sh

ci:
	.ci/run

histories:
	scripts/histories.sh 10m

compatibility:
	scripts/check-compatibility.sh

bench:
	scripts/bench.sh

release:
	scripts/release.sh
