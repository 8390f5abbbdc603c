#!/usr/bin/env bash
# Builds a static binary, a tarball and a .deb for each Linux architecture, and
# checks that the code compiles for macOS. Needs Go and dpkg-deb, but not root.
#
#   scripts/release.sh [DIR [ARCH...]]      by default: dist amd64 arm64
#
# $VERSION names the release; otherwise the latest tag does, or the commit.
set -euo pipefail
umask 022

out=$(realpath -m "${1:-dist}")
architectures=("${@:2}")
((${#architectures[@]})) || architectures=(amd64 arm64)

cd "$(dirname "$(realpath "$0")")/.."
export CGO_ENABLED=0

# With this, one commit always gives the same files.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)}

describe() {
  local tag
  if tag=$(git describe --tags --match 'v[0-9]*' 2>/dev/null); then
    echo "${tag#v}"
  else
    echo "0.0.0+git$(git rev-list --count HEAD).$(git rev-parse --short HEAD)"
  fi
}

build() { # OS ARCH FILE
  GOOS=$1 GOARCH=$2 go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$3" ./cmd/fmsrfs
}

# The binary holds these modules' code, so their terms travel with it.
licences() {
  local module directory file
  {
    echo "Go $(go env GOROOT)"
    GOOS=linux go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/fmsrfs
  } | sort -u | while read -r module directory; do
    for file in "$directory"/{LICEN[CS]E,COPYING,NOTICE}*; do
      [[ ! -f $file ]] || printf '==== %s ====\n\n%s\n\n' "$module" "$(<"$file")"
    done
  done
}

# stage_common PREFIX lays out everything but the binary.
stage_common() {
  local prefix=$1 share=$1/share fmsrfs=$work/native
  build "$(go env GOHOSTOS)" "$(go env GOHOSTARCH)" "$fmsrfs"

  mkdir -p "$prefix"/{bin,sbin,lib} "$share"/{man/man1,doc/fmsrfs} \
    "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}

  "$fmsrfs" man "$share/man/man1"
  gzip -9n "$share"/man/man1/*.1

  "$fmsrfs" completion bash >"$share/bash-completion/completions/fmsrfs"
  "$fmsrfs" completion zsh >"$share/zsh/vendor-completions/_fmsrfs"
  "$fmsrfs" completion fish >"$share/fish/vendor_completions.d/fmsrfs.fish"

  # mount(8) runs these for the types fmsrfs and fuse.fmsrfs.
  ln -s ../bin/fmsrfs "$prefix/sbin/mount.fmsrfs"
  ln -s ../bin/fmsrfs "$prefix/sbin/mount.fuse.fmsrfs"

  cp -r packaging/systemd "$prefix/lib"
  find . -maxdepth 1 \( -name README.md -o -name 'LICENSE*' -o -name docs \) -exec cp -r {} "$share/doc/fmsrfs" \;
  licences >"$share/doc/fmsrfs/third-party-licences"
}

pack_tarball() { # ROOT NAME
  cp -a "$1/usr" "$work/$2"
  sed -i 's|/usr/bin/fmsrfs|/usr/local/bin/fmsrfs|' "$work/$2"/lib/systemd/*/*.service
  mv "$work/$2"/share/zsh/{vendor-completions,site-functions} # the only one that zsh searches in /usr/local

  tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -c "$2" |
    gzip -n >"$out/$2.tar.gz"
}

pack_deb() { # ROOT ARCH FILE
  local size
  size=$(du -sk --apparent-size "$1" | cut -f1)

  mkdir "$1/DEBIAN"
  sed "s/@VERSION@/$version/; s/@ARCH@/$2/; s/@SIZE@/$size/" packaging/debian/control >"$1/DEBIAN/control"
  install packaging/debian/postinst "$1/DEBIAN/postinst"
  install packaging/debian/postinst "$1/DEBIAN/postrm"
  (cd "$1" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

  dpkg-deb --root-owner-group -Zgzip -z6 --build "$1" "$3" >/dev/null
}

version=${VERSION:-$(describe)}
if [[ ! $version =~ ^[0-9][A-Za-z0-9.+~-]*$ ]]; then
  echo "release.sh: '$version' is no version for a package; set VERSION to one like 1.2.0" >&2
  exit 2
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"
stage_common "$work/common/usr"

made=()
for arch in "${architectures[@]}"; do
  name=fmsrfs-$version-linux-$arch deb=fmsrfs_${version}_$arch.deb root=$work/$arch

  cp -a "$work/common" "$root"
  build linux "$arch" "$root/usr/bin/fmsrfs"
  cp "$root/usr/bin/fmsrfs" "$out/$name"
  pack_tarball "$root" "$name"
  pack_deb "$root" "$arch" "$out/$deb"

  made+=("$name" "$name.tar.gz" "$deb")
done

build darwin arm64 "$work/darwin"

cd "$out"
sha256sum "${made[@]}" | tee SHA256SUMS
