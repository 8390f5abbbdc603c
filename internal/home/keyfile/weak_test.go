package keyfile

import (
	"strings"
	"testing"
)

func TestFeebleSecrets(t *testing.T) {
	for secret, want := range map[string]bool{
		"x": true, "password": true, "hunter2": true, "password123": true, "12345678901234567890": true, strings.Repeat("abc", 20): true,
		"correct horse battery staple": false, "k3Jf9-Qw1zLp0aXy7Tn": false, "9f86d081884c7d659a2feaa0c55ad015": false,
	} {
		if IsFeeble(secret) != want {
			t.Errorf("%q does not give %t", secret, want)
		}
	}
}

func TestAKeyMayFollowItsLabel(t *testing.T) {
	key := [32]byte{1, 2, 3}
	for _, label := range []string{"Recovery key: ", "fmsrfs recovery key:\n", "KEY:"} {
		if got, err := Parse([]byte(label + Format(key))); err != nil || got != key {
			t.Errorf("%q: %v", label, err)
		}
	}
}
