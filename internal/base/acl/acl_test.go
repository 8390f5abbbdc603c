package acl

import (
	"bytes"
	"testing"
)

func list(entries ...[2]byte) []byte {
	encoded := []byte{version, 0, 0, 0}
	for _, e := range entries {
		encoded = append(encoded, e[0], 0, e[1], 0, 255, 255, 255, 255)
	}
	return encoded
}

func TestAModeShowsTheMaskInPlaceOfTheGroup(t *testing.T) {
	const userTag = 0x02
	named := list([2]byte{ownerTag, 6}, [2]byte{userTag, 7}, [2]byte{groupTag, 4}, [2]byte{maskTag, 5}, [2]byte{otherTag, 1})

	if mode, ok := Mode(named); !ok || mode != 0o651 || IsPlain(named) {
		t.Errorf("got %o, %t", mode, ok)
	}
	want := list([2]byte{ownerTag, 7}, [2]byte{userTag, 7}, [2]byte{groupTag, 4}, [2]byte{maskTag, 2}, [2]byte{otherTag, 0})
	if got := WithMode(named, 0o720); !bytes.Equal(got, want) {
		t.Errorf("got %x", got)
	}

	for _, bad := range [][]byte{nil, named[:20], named[:21], append([]byte{9}, named[1:]...)} {
		if _, ok := Mode(bad); ok || !bytes.Equal(WithMode(bad, 0), bad) {
			t.Errorf("%x was taken for a list", bad)
		}
	}
}
