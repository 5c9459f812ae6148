#!/usr/bin/env bash
# Builds archives and Debian packages for Linux on amd64 and arm64.
# Usage: packaging/release.sh VERSION [FOLDER]     (FOLDER is dist by default)
set -euo pipefail
umask 022

export VERSION=${1:?usage: packaging/release.sh VERSION [FOLDER]}
VERSION=${VERSION#v}
top=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${2:-$top/dist}"
out=$(cd "${2:-$top/dist}" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CGO_ENABLED=0
cd "$top"

nfpm=$(command -v nfpm) || {
  GOBIN=$work go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
  nfpm=$work/nfpm
}

files=$work/atoms-$VERSION
mkdir -p "$files"/{completions,man,examples}
cp -r LICENSE README.md docs packaging/systemd packaging/config.toml packaging/needrestart.conf "$files"
cp packaging/nginx.conf packaging/daemonset.yaml packaging/app.Dockerfile "$files/examples"
cp -r packaging/debian "$work"
go build -trimpath -tags manpages -o "$work/generate" ./cmd/atoms
"$work/generate" manpages "$files/man"
gzip -9n "$files"/man/*
for shell in bash zsh fish; do
  "$work/generate" completion "$shell" >"$files/completions/atoms.$shell"
done
{
  echo "std $(go env GOROOT)"
  GOOS=linux go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/atoms | sort -u
} | while read -r module folder; do
  printf '\n==== %s\n\n' "$module"
  find "$folder" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -exec cat {} +
done >"$files/THIRD-PARTY-LICENSES"

for arch in amd64 arm64; do
  GOOS=linux GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o "$files/atoms" ./cmd/atoms
  tar -C "$work" --owner=0 --group=0 -czf "$out/atoms_${VERSION}_linux_$arch.tar.gz" "atoms-$VERSION"
  (cd "$files" && GOARCH=$arch "$nfpm" package --config "$top/packaging/nfpm.yaml" --packager deb --target "$out/atoms_${VERSION}_$arch.deb")
done
(cd "$out" && sha256sum atoms_"$VERSION"_* >SHA256SUMS)
