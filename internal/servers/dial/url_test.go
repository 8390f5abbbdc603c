package dial

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fmsrfs/fmsrfs/internal/testing/storetest"
)

var spellings = map[string][]string{
	"/a/b c":             {"/a//b c/", "/a/x/../b c", "file:///a/b%20c", "FILE://localhost/a/b c/", "../a/b c"},
	"/a?b#c":             {"file:///a%3Fb%23c"},
	"/home/me/disk":      {"~/disk"},
	"/a:b":               {"./a:b"},
	"swift://Box/p%20q":  {"Swift://Box//p q/", "swift://Box/./p%20q?"},
	"swift://c?env=OVH_": {"swift://c/?env=OVH_"},
	"s3://box?endpoint=https://s3.example.net&region=r": {
		"s3://box/?region=r&endpoint=S3.example.net", "s3://box?endpoint=https%3A%2F%2Fs3.example.net:443/&region=r",
	},
	"sftp://me@HOST:22/~/x":  {"sftp://me@HOST:22/~/x/"},
	"sftp://me@[::1]:2222/x": {"sftp://me@[::1]:2222//x"},
	"rclone:my drive:a/b":    {"rclone:my drive:a//b/"},
	"rclone::local:/":        {"rclone::local://"},
}

// refusals gives the advice for each bad URL.
var refusals = map[string]string{
	"":                              "empty",
	"/a\nb":                         "control",
	"https://me:hunter2@host/x":     "swift://CONTAINER",
	"me@host:dir":                   "sftp://USER@HOST",
	"file://host/x":                 "file:///PATH",
	"swift:box":                     "swift://CONTAINER",
	"swift://box:80":                "swift://CONTAINER",
	"swift://me@box":                "config.toml",
	"swift://box?key=hunter2":       "config.toml",
	"swift://box?clod=hunter2":      "takes env, cloud",
	"swift://box?env=A&env=B":       "one value",
	"swift://box?env=A-B":           "OVH_",
	"swift://box/a/../b":            `".."`,
	"s3://id:hunter2@box":           "config.toml",
	"s3://id:hunter2/x@box":         "s3://BUCKET",
	"s3://host:9000/box":            "endpoint=",
	"s3://b":                        "bucket",
	"s3://box?region=a.b/c":         "eu-west-1",
	"s3://box?role=admin":           "role=instance",
	"s3://box?endpoint=ftp://h":     "https://HOST",
	"s3://box?endpoint=a:hunter2@h": "config.toml",
	"sftp://me:hunter2@host/x":      "config.toml",
	"sftp://-oProxyCommand=x/y":     "sftp://USER@HOST",
	"sftp://me@host":                "directory",
	"rclone:remote":                 "rclone:REMOTE:PATH",
	"rclone::s3,secret=hunter2:x":   "rclone config",
	"~no-such-user/x":               "absolute path",
}

func TestNormalize(t *testing.T) {
	t.Chdir("/")
	t.Setenv("HOME", "/home/me")

	for want, texts := range spellings {
		for _, text := range append(texts, want) {
			if got, err := Normalize(text); got != want {
				t.Errorf("%s: got %s and error %v, want %s", text, got, err, want)
			}
		}
	}
}

func TestRefusalsAdviseAndHideSecrets(t *testing.T) {
	for text, advice := range refusals {
		_, err := Normalize(text)
		if err == nil || !strings.Contains(err.Error(), advice) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got error %v, want %q in it", text, err, advice)
		}
	}
}

func TestLocalPath(t *testing.T) {
	for text, want := range map[string]string{"/a/": "/a", "file:///a": "/a", "swift://a": "", "rclone::local:/a": ""} {
		if got, ok := LocalPath(text); got != want || ok != (want != "") {
			t.Errorf("%s: got %q, %v", text, got, ok)
		}
	}
}

func TestOverlap(t *testing.T) {
	t.Chdir(t.TempDir())
	storetest.Must(t, os.Mkdir("real", 0o700))

	for link, target := range map[string]string{"link": "real", "dangling": "future", "loop": "loop"} {
		storetest.Must(t, os.Symlink(target, link))
	}
	absolute, err := filepath.Abs("real")
	storetest.Must(t, err)

	for pair, want := range map[[2]string]bool{
		{"real", "file://" + absolute}:                 true,
		{"real", "link/not/yet"}:                       true,
		{"future/x", "dangling"}:                       true,
		{"/", "real"}:                                  true,
		{"real", "really"}:                             false,
		{"loop", "real"}:                               false,
		{"swift://c", "swift://c/p"}:                   true,
		{"swift://c/p", "swift://c/pq"}:                false,
		{"swift://c?env=A_", "swift://c?env=B_"}:       false,
		{"swift://box", "s3://box"}:                    false,
		{"s3://box?profile=a", "s3://box/p"}:           true,
		{"s3://box?endpoint=a", "s3://box?endpoint=b"}: false,
		{"sftp://u@h/a", "sftp://u@H:22/a/b"}:          true,
		{"sftp://u@h/a", "sftp://u@h:23/a"}:            false,
		{"rclone:r:", "rclone:r:a"}:                    true,
		{"rclone:r:a", "rclone:s:a"}:                   false,
	} {
		if Overlap(pair[0], pair[1]) != want || Overlap(pair[1], pair[0]) != want {
			t.Errorf("%v: want %v", pair, want)
		}
	}
}

func FuzzNormalize(f *testing.F) {
	for _, texts := range spellings {
		f.Add(texts[0])
	}
	for text := range refusals {
		f.Add(text)
	}
	f.Add("file:/%000")

	f.Fuzz(func(t *testing.T, text string) {
		once, err := Normalize(text)
		if err != nil {
			return
		}

		if twice, err := Normalize(once); twice != once || !Overlap(text, once) {
			t.Fatalf("%q became %q, and then %q with error %v", text, once, twice, err)
		}
	})
}
