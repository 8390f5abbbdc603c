// Package digest computes the MD5 with which Swift and S3 refuse an upload that
// was damaged on its way. It protects against nothing but accidents.
package digest

import (
	"crypto/md5"
	"sync"

	md5simd "github.com/minio/md5-simd"
)

const (
	lanes = 16
	// Below this, handing data to another goroutine costs more than it saves.
	sharedFrom = 1 << 20
)

// hashers are kept for ever, because their server never forgets a closed one.
var hashers = sync.OnceValue(func() chan md5simd.Hasher {
	server, idle := md5simd.NewServer(), make(chan md5simd.Hasher, lanes)
	for range lanes {
		idle <- server.NewHash()
	}

	return idle
})

// MD5 returns the digest of data. One MD5 cannot use SIMD, but several can share
// it, and a segment's shards are uploaded at the same time.
func MD5(data []byte) [md5.Size]byte {
	if len(data) < sharedFrom {
		return md5.Sum(data)
	}

	hasher := <-hashers()
	defer func() { hashers() <- hasher }()

	hasher.Reset()
	_, _ = hasher.Write(data) // it fails only when closed

	return [md5.Size]byte(hasher.Sum(nil))
}
