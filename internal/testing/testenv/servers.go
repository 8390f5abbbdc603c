package testenv

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"testing"
)

// Each function here returns the URL of a new place, which Store.Create has yet
// to make. Only scripts/services.sh sets the FMSRFS_TEST_ variables, so a
// developer's credentials for a real cloud are never used by a test.

// SwiftURL returns a container of the local Swift. Its credentials are in
// ST_AUTH, ST_USER and ST_KEY.
func SwiftURL(t testing.TB) string {
	t.Helper()

	auth := service(t, "FMSRFS_TEST_SWIFT", "a local Swift")
	Need(t, os.Getenv("ST_AUTH") == auth, "ST_AUTH to name the local Swift")

	return "swift://" + freshName()
}

// S3URL returns a bucket of the local Swift's S3 API. Its credentials are in
// AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
func S3URL(t testing.TB) string {
	t.Helper()

	return "s3://" + freshName() + "?endpoint=" + service(t, "FMSRFS_TEST_S3", "a local S3 server")
}

// SFTPURL returns a directory behind the local OpenSSH. The key and the known
// host are in the file that SFTP_SSH_CONFIG names.
func SFTPURL(t testing.TB) string {
	t.Helper()

	server := service(t, "FMSRFS_TEST_SFTP", "a local OpenSSH server")
	path := url.URL{Path: filepath.Join(t.TempDir(), "server")}

	return server + path.EscapedPath()
}

// RcloneURL returns a directory behind rclone's own local backend.
func RcloneURL(t testing.TB) string {
	t.Helper()
	Tool(t, "rclone")

	return "rclone::local:" + filepath.Join(t.TempDir(), "server")
}

func service(t testing.TB, variable, what string) string {
	t.Helper()

	value := os.Getenv(variable)
	Need(t, value != "", what)

	return value
}

func freshName() string {
	return fmt.Sprintf("test-%016x", rand.Uint64())
}

// CephURL returns a bucket of the local Ceph, which has versions, locks and quotas. Its
// credentials are in the variables with the prefix CEPH_.
func CephURL(t testing.TB) string {
	t.Helper()

	return "s3://" + freshName() + "?endpoint=" + service(t, "FMSRFS_TEST_CEPH", "a local Ceph") + "&env=CEPH_"
}

// CephSwiftURL returns a container behind the local Ceph's Swift API.
func CephSwiftURL(t testing.TB) string {
	t.Helper()
	service(t, "FMSRFS_TEST_CEPH", "a local Ceph")

	return "swift://" + freshName() + "?env=CEPH_"
}
