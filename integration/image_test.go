//go:build linux

package integration

import (
	"path/filepath"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAnApplicationsImageVendorsInOneLayerAndUpdatesInALaterOne(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	needProgram(t, "buildah")
	w := newWorld(t)
	w.publish(id, atom.Draft, "old")
	w.publish(numbered(1), atom.Published, "same")
	inBuildEnvironment(t, "..", "go build -trimpath -o "+w.home+"/base/usr/local/bin/atoms ./cmd/atoms")
	Files{"base/etc/ssl/certs/ca-certificates.crt": "", "base/Dockerfile": "FROM scratch\nCOPY . /\nENV PATH=/usr/local/bin HOME=/root\n"}.Write(t, w.home)
	w.sh("mkdir app; cp .atoms/config.toml app; cd app; atoms add " + id + " " + numbered(1))
	mountTmpfs(t, w.home+"/images", "")
	defer w.sh("umount -Rl images")

	const buildah = "buildah --root images/root --runroot images/run --storage-driver overlay "
	const build = buildah + "build -q --layers --pull-never --isolation chroot "
	w.sh(build + "-t base base")
	read := func(target string) string {
		w.sh(build + "--build-arg ATOMS_IMAGE=localhost/base --build-arg BASE_IMAGE=localhost/base -t app --target " + target +
			" -f " + Must(filepath.Abs("../packaging/app.Dockerfile")) + " app")
		return w.sh("cd $(" + buildah + "mount $(" + buildah + "from --pull-never app))/app; atoms vendor --check atoms -q; " +
			"cat atoms/" + catalog + "/kind/{slug,n1}@1/a.txt")
	}
	Equal(t, "as pinned", read("pinned"), "oldsame")
	w.publish(id, atom.Draft, "new") // The pinned bytes are now only in the layer that is cached.
	Equal(t, "updated", read("updated"), "newsame")
}
