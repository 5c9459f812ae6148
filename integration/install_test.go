//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const mainJob = "atoms mount; cat ~/.atoms/cache/example-atoms/guide/hello@1.0.0/hello.md; atoms unmount"

// inBuildEnvironment runs a script with the test's own HOME, and so its Go caches. Scripts take turns, so that each
// package is compiled once.
func inBuildEnvironment(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command(needProgram(t, "flock"), "--close", filepath.Dir(binary), "bash", "-euc", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
}

func TestInstallFromAGitURL(t *testing.T) {
	w := newWorld(t)
	needFUSE(t)
	needProgram(t, "git")
	_, err := os.Stat("../.git")
	need(t, err == nil, "a git checkout")
	inBuildEnvironment(t, w.home, fmt.Sprintf("git clone -q file://%s clone; cd clone; GOBIN=%s/bin go install -trimpath ./cmd/atoms; cd ..; rm -rf clone",
		Must(filepath.Abs("..")), w.home))
	Contains(t, w.sh("PATH=~/bin:/usr/bin:/bin; "+mainJob), "Hello from atoms")
}

// overlay keeps what the test writes to a system folder off the machine.
func overlay(t *testing.T, dir string) {
	layers := t.TempDir()
	mountTmpfs(t, layers, "")
	Check(t, os.Mkdir(layers+"/upper", 0o755))
	Check(t, os.Mkdir(layers+"/work", 0o755))
	Check(t, syscall.Mount("overlay", dir, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work", dir, layers)))
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
}

func TestTheReleaseInstallsAndMountsFromFstab(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	for _, program := range []string{"nfpm", "dpkg", "systemd-analyze"} {
		needProgram(t, program)
	}
	w := newWorld(t)
	inBuildEnvironment(t, "..", "packaging/release.sh v1.2.3 "+w.home+"/dist")
	Equal(t, "files", w.sh("cd dist; sha256sum --quiet -c SHA256SUMS; ls"),
		"SHA256SUMS\natoms_1.2.3_amd64.deb\natoms_1.2.3_arm64.deb\natoms_1.2.3_linux_amd64.tar.gz\natoms_1.2.3_linux_arm64.tar.gz\n")
	Contains(t, w.sh("tar -xf dist/*_"+runtime.GOARCH+".tar.gz; atoms-1.2.3/atoms version; ! ldd atoms-1.2.3/atoms 2>&1"), "atoms 1.2.3", "not a dynamic")

	for _, dir := range []string{"/usr", "/etc", "/var/lib", "/var/cache", "/var/log"} {
		overlay(t, dir)
	}
	mountTmpfs(t, "/run", "") // so that the package's scripts find no systemd to talk to
	w.env = append(w.env, "PATH=/usr/sbin:/usr/bin:/sbin:/bin")
	w.sh("dpkg --path-include='*' -i dist/*_" + runtime.GOARCH + ".deb")
	Contains(t, w.sh(mainJob+"; command -v atoms; atoms --config /etc/atoms/config.toml cache list"), "Hello from atoms", "/usr/bin/atoms", "permanent")
	Contains(t, w.sh("zcat /usr/share/man/man1/atoms-cache-fetch.1.gz; cat /usr/share/bash-completion/completions/atoms"), "--refresh", "__start_atoms")
	Equal(t, "what needrestart is told", w.sh(`perl -e 'do "/etc/needrestart/conf.d/atoms.conf";
		for $unit ("atoms.service", "atoms-other.service") { $unit =~ $_ and print "$unit $nrconf{override_rc}{$_}" for keys %{$nrconf{override_rc}} }'`),
		"atoms.service 0")
	// It exits 0 for an unknown key, but says so.
	Equal(t, "systemd-analyze", w.sh(`{ systemd-analyze verify /usr/lib/systemd/system/atoms.service
		XDG_RUNTIME_DIR=~ systemd-analyze --user verify /usr/lib/systemd/user/atoms.service; } 2>&1`), "")

	Files{"fstab": fmt.Sprintf("atoms %s fuse.atoms defaults,nofail,_netdev,x-systemd.mount-timeout=30,allow_other,config=%s/.atoms/config.toml 0 0\n",
		w.root, w.home)}.Write(t, w.home)
	w.sh("mount --fstab fstab --all; mount --fstab fstab --all")
	Equal(t, "mounts", w.mountCount(), 1)
	Equal(t, "shared", w.report(0, "status").AllowOther, true)
	Contains(t, w.as(guestUID).sh("cat "+w.path("example-atoms/guide/hello@0.9.0/hello.md")), "deprecated")
	held := Must(os.Open(w.path("example-atoms/guide/hello@1.0.0/hello.md")))
	Contains(t, w.sh("dpkg -i dist/*_"+runtime.GOARCH+".deb"), "reloaded "+w.root)
	Equal(t, "the server after an upgrade", Must(os.Readlink(fmt.Sprintf("/proc/%d/exe", w.report(0, "status").PID))), "/usr/bin/atoms")
	Contains(t, Must(readAgain(held)), "Hello from atoms")
	Check(t, held.Close())
	Contains(t, w.shell("mount -t fuse.atoms -o allow_others atoms "+w.root).wait().stderr, `unknown mount option "allow_others"`)
	w.sh("umount " + w.root)

	openFUSEToAll(t, "")
	user := w.handTo(ownerUID)
	Files{"fstab": "atoms " + w.root + " fuse.atoms user,noauto 0 0\n"}.Write(t, "/etc")
	user.sh("mount " + w.root)
	Contains(t, w.sh("grep ' '$HOME/ /proc/mounts"), "noexec", fmt.Sprint("user_id=", ownerUID))
	Contains(t, user.sh("cat "+w.path("example-atoms/guide/hello@1.0.0/hello.md")+"; umount "+w.root), "Hello from atoms")
	w.awaitExit()
	w.sh("dpkg -r atoms")
	Equal(t, "left installed", strings.TrimSpace(w.sh("ls /usr/bin/atoms /sbin/mount.fuse.atoms 2>/dev/null || true")), "")
}
