package localfs

import (
	"testing"
	"time"
)

func TestATimeOfChangeThatOnlyRepeatsACoarseTimeVouchesForNothing(t *testing.T) {
	coarse, fine := time.Unix(1e9, 20e6), time.Unix(1e9, 123)

	if (Info{Modified: coarse, Changed: coarse}).Settle() {
		t.Error("it trusts a file as exFAT shows it")
	}
	if !(Info{Modified: coarse, Changed: fine}).Settle() || !(Info{Modified: fine, Changed: fine}).Settle() {
		t.Error("it distrusts a file as ext4 shows it")
	}
}
