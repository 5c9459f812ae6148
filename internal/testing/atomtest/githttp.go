package atomtest

import (
	"net/http/cgi"
	"os/exec"
	"path/filepath"
)

// Backend answers as a git server does, with `git http-backend`. The repository's path is /catalog.git.
func (r *Repository) Backend() Fault {
	return HandledBy(&cgi.Handler{
		Path: Must(exec.LookPath("git")), Args: []string{"http-backend"},
		Env: []string{"GIT_PROJECT_ROOT=" + filepath.Dir(r.Dir), "GIT_HTTP_EXPORT_ALL=1", "HOME=" + r.Dir},
	})
}
