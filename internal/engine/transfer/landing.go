package transfer

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/fmsrfs/fmsrfs/internal/base/localfs"
)

// partName is what a file is called until it is whole: a hash of its name, and a random number.
var partName = regexp.MustCompile(`^\.fmsrfs-[0-9a-f]{16}\.part$`)

func partPrefix(name string) string {
	return fmt.Sprintf(".fmsrfs-%08x", crc32.ChecksumIEEE([]byte(name)))
}

// nameError means that a filesystem cannot give a file its name.
type nameError struct{ error }

var errTaken = nameError{errors.New("the destination takes its name for another file's")}

// ofName recognises how filesystems refuse the characters or the length of a name.
func ofName(err error) error {
	if errors.Is(err, fs.ErrExist) {
		return errTaken
	}
	for _, errno := range []syscall.Errno{syscall.EINVAL, syscall.EILSEQ, syscall.ENAMETOOLONG, syscall.ENOENT, syscall.EPERM} {
		if errors.Is(err, errno) {
			return nameError{fmt.Errorf("the destination refuses its name (%w)", errno)}
		}
	}
	return err
}

// substitute returns a name that any filesystem takes, and that is the same at each run.
func substitute(name string) string {
	const longest, longestExtension = 200, 16

	plain := strings.Map(func(r rune) rune {
		if r < ' ' || r == utf8.RuneError || strings.ContainsRune(`"*:<>?\|`, r) {
			return '_'
		}
		return r
	}, name)
	plain = strings.TrimRight(plain, ". ")

	extension := path.Ext(plain)
	if len(extension) > longestExtension {
		extension = ""
	}
	stem := strings.ToValidUTF8(plain[:min(len(plain)-len(extension), longest)], "")
	return fmt.Sprintf("%s~%08x%s", stem, crc32.ChecksumIEEE([]byte(name)), extension)
}

// landing is a local directory that files are copied into. Its filesystem may take several
// names for one, so a file replaces only what was listed under its very name before the copy began.
type landing struct {
	*localfs.Dir // nil in a dry run, if it does not exist
	listed       []string
	// isArchived reports whether a name is among those to be copied.
	isArchived func(name string) bool

	mu sync.Mutex // makes looking and naming one step, and guards respelt
	// respelt has the folded forms of the listed names that the archive lacks.
	respelt map[string]bool
}

// fold is about what the filesystems of Windows and macOS make of a name.
func fold(name string) string {
	return cases.Fold().String(norm.NFC.String(strings.TrimRight(name, ". ")))
}

// occupant describes what a name may replace; nil if it is free.
func (l *landing) occupant(name string) (*localfs.Info, error) {
	if len(l.listed) == 0 {
		return nil, nil
	}

	info, err := l.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, ofName(err)
	}

	if _, listed := slices.BinarySearch(l.listed, name); !listed && !l.claimRespelt(name) {
		return nil, errTaken
	}
	return &info, nil
}

// claimRespelt lets one name stand for a file that is listed in another spelling.
func (l *landing) claimRespelt(name string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()

	if l.respelt == nil {
		l.respelt = make(map[string]bool)
		for _, listed := range l.listed {
			l.respelt[fold(listed)] = !l.isArchived(listed)
		}
	}

	defer delete(l.respelt, fold(name))
	return l.respelt[fold(name)]
}

// sweep removes the parts that a killed get has left, of the files whose parts have a prefix.
func (l *landing) sweep(names []string, prefix string) {
	for _, name := range names {
		if strings.HasPrefix(name, prefix) && partName.MatchString(name) && !l.isArchived(name) {
			_ = l.Remove(name, false) // one that stays does no harm
		}
	}
}

// place has build make a file under a temporary name, and gives it the real one
// only if that succeeds.
func (l *landing) place(name string, replaces bool, build func(temporary string) error) error {
	temporary := fmt.Sprintf("%s%08x.part", partPrefix(name), rand.Uint32())

	err := build(temporary)
	if err == nil && replaces {
		err = l.Rename(temporary, name)
	} else if err == nil && l.RenameIfFree(temporary, name) != nil {
		err = l.claim(name, func() error { return l.Rename(temporary, name) })
	}
	if err != nil {
		_ = l.Remove(temporary, false) // it may never have been made
	}
	return err
}

// claim has take give a free name to a file.
func (l *landing) claim(name string, take func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()

	if _, err := l.Lstat(name); err == nil {
		return errTaken
	}
	return ofName(take())
}
