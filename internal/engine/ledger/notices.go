package ledger

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/fmsrfs/fmsrfs/internal/base/wire"
	"github.com/fmsrfs/fmsrfs/internal/catalog"
	"github.com/fmsrfs/fmsrfs/internal/engine/health"
	"github.com/fmsrfs/fmsrfs/internal/local"
)

// A notice is a note in the catalog, so that it outlasts the home that made it.
var noticePrefix = catalog.NoteKey("lost/")

// A notice names this many bytes of files at most.
const maxNoticeSize = 32 << 10

// AddNotice records a loss until ClearNotices.
func AddNotice(spool *local.Spool, notice health.Notice) error {
	var w wire.Writer
	w.Int(notice.Time.Unix())
	w.String(notice.Cause)

	for _, name := range notice.Files {
		if len(w) < maxNoticeSize {
			w.String(name)
		}
	}

	// The same loss found twice, as after a crash, is one notice.
	sum := sha256.Sum256(fmt.Append(nil, notice.Cause, notice.Files))
	return spool.Update(func(u *local.Update) error {
		u.Set(noticePrefix+hex.EncodeToString(sum[:8]), w)
		return nil
	})
}

// Notices returns the losses that the user has not acknowledged, the oldest first.
func Notices(spool *local.Spool) (notices []health.Notice, err error) {
	err = spool.View(func(rows local.Rows) error {
		return rows.Scan(noticePrefix, "", func(_ string, value []byte) error {
			r := wire.NewReader(value)
			notice := health.Notice{Time: time.Unix(r.Int(), 0), Cause: r.Text()}
			for r.More() {
				notice.Files = append(notice.Files, r.Text())
			}

			notices = append(notices, notice)
			return nil
		})
	})

	slices.SortFunc(notices, func(a, b health.Notice) int { return a.Time.Compare(b.Time) })
	return notices, err
}

// ClearNotices removes all notices.
func ClearNotices(spool *local.Spool) error {
	return spool.Update(func(u *local.Update) error {
		var keys []string
		err := u.Scan(noticePrefix, "", func(key string, _ []byte) error {
			keys = append(keys, key)
			return nil
		})

		for _, key := range keys {
			u.Remove(key)
		}
		return err
	})
}
