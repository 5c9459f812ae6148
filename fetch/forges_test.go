package fetch

import (
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// forge serves a repository with one draft, to the requests that gate lets through.
func forge(t *testing.T, gate Fault) (origin *Origin, url string) {
	repo, origin := NewRepository(t), NewOrigin(t)
	repo.Commit(draft.In(id))
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool { return gate(w, r) || repo.Backend()(w, r) })
	return origin, "git+" + origin.URL + "/catalog.git"
}

func token() (string, error) { return "s3cret", nil }

func TestANameInTheURLGoesWithTheToken(t *testing.T) {
	isolateGit(t)
	_, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
		user, password, _ := r.BasicAuth()
		return user+":"+password != "deploy:s3cret" && Answer(401, "", "WWW-Authenticate", `Basic realm="git"`)(w, r)
	})
	wantFiles(t, newSource(Options{URL: strings.Replace(url, "//", "//deploy@", 1), Token: token}), draft)
}

func TestOnlyTheUsersAuthorizationHeaderIsReplaced(t *testing.T) {
	home := isolateGit(t)
	origin, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
		sent := fmt.Sprint(r.Header.Values("Authorization"), r.Header.Values("X-Gate"))
		return sent != "[Bearer s3cret] [open]" && Answer(400, "")(w, r)
	})
	Files{".gitconfig": fmt.Sprintf("[http %q]\nextraHeader = AUTHORIZATION: basic eDp5\nextraHeader = X-Gate: open\n"+
		"[http \"https://other.example\"]\nextraHeader = X-Gate: other", origin.URL+"/")}.Write(t, home)
	wantFiles(t, newSource(Options{URL: url, Token: token}), draft)

	for _, scope := range []string{strings.ToUpper(origin.URL), strings.Replace(origin.URL, "127", "*", 1)} {
		Files{".gitconfig": fmt.Sprintf("[http %q]\nextraHeader = X-Gate: open", scope)}.Write(t, home)
		wantFiles(t, newSource(Options{URL: url, Token: token}), draft)
	}

	withName := strings.NewReplacer("//", "//ci@")
	Files{".gitconfig": fmt.Sprintf("[http %q]\nextraHeader = X-Gate: open", withName.Replace(origin.URL))}.Write(t, home)
	wantFiles(t, newSource(Options{URL: withName.Replace(url), Token: token}), draft)

	// This is how `git -c` passes settings to a hook or an alias.
	Files{".gitconfig": ""}.Write(t, home)
	t.Setenv("GIT_CONFIG_PARAMETERS", fmt.Sprintf("'http.%s.extraHeader'='Authorization: basic eDp5' 'http.extraHeader'='X-Gate: open'", url[len("git+"):]))
	wantFiles(t, newSource(Options{URL: url, Token: token}), draft)
}

func TestWhatPeoplePasteWorksOrGetsTheRightSpelling(t *testing.T) {
	isolateGit(t)
	_, url := forge(t, Only("/moved/", Answer(301, "", "Location", "/catalog.git/info/refs?service=git-upload-pack")))
	wantRefusal(t, newSource(Options{URL: strings.Replace(url, "catalog.git", "moved", 1), Token: token}), atom.Unreachable, "with its .git")
	wantRefusal(t, newSource(Options{URL: url, Ref: "abc1234"}), atom.Inconclusive, "in full")
}

func TestTheRefsThatTeamsUseWork(t *testing.T) {
	isolateGit(t)
	repo, origin := NewRepository(t), NewOrigin(t)
	repo.Commit(draft.In(id))
	for _, ref := range []string{"v1+2", "@acme/atoms@1.0.0", "fix/#12", "feature/größe", "a=b,c"} {
		repo.Git("tag", ref)
		origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
			return (r.FormValue("sha") == ref || r.URL.Path == "/"+ref) && Answer(200, draft.In(id).TarGz(""))(w, r)
		})
		for _, url := range []string{origin.URL + "/archive?sha={ref}", origin.URL + "/{ref}", "git+file://" + repo.Dir} {
			wantFiles(t, newSource(Options{URL: url, Ref: ref}), draft)
		}
	}
}

func TestGitAsksOnlyForItsRef(t *testing.T) {
	isolateGit(t)
	_, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
		body := string(Must(io.ReadAll(r.Body)))
		r.Body = io.NopCloser(strings.NewReader(body))
		return strings.Contains(body, "ls-refs") && !strings.Contains(body, "ref-prefix") && Answer(400, "")(w, r)
	})
	for _, ref := range []string{"", "main"} {
		wantFiles(t, newSource(Options{URL: url, Ref: ref}), draft)
	}
}

func TestSubdirInEveryKindOfSource(t *testing.T) {
	isolateGit(t)
	files := draft.In("libs/my [a]toms/" + id)
	repo, origin := NewRepository(t), NewOrigin(t)
	repo.Commit(files.With("README.md", "x"))
	origin.Publish("d", files.And(Files{"top.tgz": files.In("top").TarGz(""), "bare.zip": files.Zip("")}))
	snapshots := []string{"git+file://" + repo.Dir, origin.URL + "/d/top.tgz", origin.URL + "/d/bare.zip"}
	for _, url := range append(snapshots, repo.Dir, origin.URL+"/d") {
		for _, subdir := range []string{"libs/my [a]toms", `.\libs\my [a]toms\`, "/libs/my [a]toms/"} {
			wantFiles(t, newSource(Options{URL: url, Subdir: subdir}), draft)
		}
	}
	for _, url := range snapshots {
		wantRefusal(t, newSource(Options{URL: url, Subdir: "libs/other"}), atom.Inconclusive, `no folder "libs/other"`)
		wantRefusal(t, newSource(Options{URL: url}), atom.NotFound, "no atoms at all", "subdir")
	}
	repo.Git("update-index", "--add", "--cacheinfo", "160000,"+strings.Repeat("a", 40)+",submodule")
	repo.Git("commit", "-m", "Add a submodule")
	wantRefusal(t, newSource(Options{URL: snapshots[0], Subdir: "submodule"}), atom.Inconclusive, `no folder "submodule"`)
	_, err := New(Options{URL: repo.Dir, Subdir: "a/../../b"})
	Refused(t, err, atom.Config, "inside the source")
}

func TestAQuotaThatIsUsedUpIsAnOutageUntilItsReset(t *testing.T) {
	const date, halfAnHourLater = "Sun, 09 Sep 2001 01:46:40 GMT", "1000001800"
	for reset, want := range map[string]time.Duration{halfAnHourLater: 30 * time.Minute, "90": 90 * time.Second, "": time.Minute} {
		origin := NewOrigin(t)
		origin.Put("HEAD", Simple(numberedID, atom.Draft, "other").In(numberedID).TarGz(""))
		origin.Break(Only("aaaa", Answer(403, "", "X-RateLimit-Remaining", "0", "X-RateLimit-Reset", reset, "Date", date)))
		_, _, err := get(t, newSource(Options{URL: origin.URL + "/{ref}"}), Request{Commit: strings.Repeat("a", 40)})
		Refused(t, err, atom.Unreachable, "at the pinned commit", "rate limit")
		Equal(t, "wait", RetryAfter(err), want)
	}
}

func TestARateLimitOverGitIsAnOutageForAMinute(t *testing.T) {
	isolateGit(t)
	for status, requests := range map[int]int{403: 1, 429: 3} {
		origin, url := forge(t, Answer(status, "API rate limit exceeded\n", "Content-Type", "text/plain"))
		_, _, err := get(t, newSource(Options{URL: url, Token: token, Retries: 2}), Request{})
		Refused(t, err, atom.Unreachable, map[int]string{403: "rate limit is used up", 429: "too many requests"}[status])
		Equal(t, "requests", origin.Count(""), requests)
		Equal(t, "wait", RetryAfter(err), time.Minute)
	}

	_, url := forge(t, Times(1, Answer(429, "Rate limit exceeded\n", "Content-Type", "text/plain")))
	wantFiles(t, newSource(Options{URL: url, Retries: 2}), draft)
}

func TestAnUntrustedCertificateOverGitIsNotRetried(t *testing.T) {
	isolateGit(t)
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	_, _, err := get(t, newSource(Options{URL: "git+" + server.URL + "/catalog.git", Retries: 2}), Request{})
	Refused(t, err, atom.Unreachable, "name its CA in ca_file")
	Equal(t, "worth a retry", source.IsTransient(err), false)
}

func TestGitTrustsTheCAFile(t *testing.T) {
	isolateGit(t)
	repo, origin := NewRepository(t), NewTLSOrigin(t)
	repo.Commit(draft.In(id))
	origin.Break(repo.Backend())
	for way, text := range Saved(string(Must(os.ReadFile(origin.CAFile(t))))) {
		t.Run(way, func(t *testing.T) {
			name := t.TempDir() + "/ca.pem"
			Check(t, os.WriteFile(name, []byte(text), 0o600))
			wantFiles(t, newSource(Options{URL: "git+" + origin.URL + "/catalog.git", CAFile: name}), draft)
		})
	}
	pipe, text := t.TempDir()+"/pipe", Must(os.ReadFile(origin.CAFile(t)))
	Check(t, syscall.Mkfifo(pipe, 0o600))
	go os.WriteFile(pipe, text, 0) //nolint:errcheck // The fetch fails without it.
	wantFiles(t, newSource(Options{URL: "git+" + origin.URL + "/catalog.git", CAFile: pipe}), draft)
}

func TestGitDoesNotRetryAProxysRefusalOrACertificateForAnotherHost(t *testing.T) {
	isolateGit(t)
	secure, proxy := NewTLSOrigin(t), NewOrigin(t)
	options := Options{URL: "git+" + strings.Replace(secure.URL, "127.0.0.1", "localhost", 1) + "/catalog.git", CAFile: secure.CAFile(t)}
	wantLasting := func(cause string) {
		_, _, err := get(t, newSource(options), Request{})
		Refused(t, err, atom.Unreachable, cause)
		Equal(t, cause+": worth a retry", source.IsTransient(err), false)
	}
	t.Setenv("no_proxy", "localhost")
	wantLasting("for another host")
	t.Setenv("no_proxy", "")
	t.Setenv("NO_PROXY", "")
	t.Setenv("https_proxy", proxy.URL)
	for _, status := range []int{403, 407} {
		proxy.Break(Answer(status, ""))
		wantLasting("the proxy refuses")
	}
}

func TestGitsTroubleWithAProxyIsNamedWithoutItsPassword(t *testing.T) {
	isolateGit(t)
	_, url := forge(t, Times(0, Down))
	t.Setenv("no_proxy", "")
	for proxy, remedy := range map[string]string{
		"http://u:s3cret/x@127.0.0.1:1": "percent-encode", "u:s3cret#x@127.0.0.1:1": "percent-encode",
		"socks5://u:a's3cret/x@127.0.0.1:1": "percent-encode", "http://u:s3cret@127.0.0.1:1": "a mount keeps its proxy",
	} {
		t.Setenv("http_proxy", proxy)
		_, _, err := get(t, newSource(Options{URL: url}), Request{})
		Refused(t, err, atom.Unreachable, remedy)
		Equal(t, err.Error()+" has the password", strings.Contains(err.Error(), "s3cret"), false)
	}
	t.Setenv("http_proxy", "")
	_, _, err := get(t, newSource(Options{URL: "git+http://127.0.0.1:1/catalog.git"}), Request{})
	Equal(t, err.Error()+" blames a proxy", strings.Contains(err.Error(), "proxy"), false)
}

func TestWhatGitsHelpersAndSettingsSayStaysOutOfMessages(t *testing.T) {
	for name, c := range map[string]struct{ settings, askpass, cause string }{
		"a traced askpass":   {askpass: "#!/bin/sh -x\necho s3cret\n", cause: "Authentication failed"},
		"a talkative one":    {askpass: "#!/bin/sh\necho Error: s3cret has expired >&2; echo wrong\n", cause: "Authentication failed"},
		"a broken helper":    {settings: "[credential]\nhelper = \"!f() { echo s3cret; }; f\"\n", cause: "could not read Username"},
		"a rewritten URL":    {settings: "[url \"http://ci:a/s3cret@127.0.0.1\"]\ninsteadOf = http://127.0.0.1\n", cause: "unable to access"},
		"a redirect's query": {cause: "/login"},
	} {
		t.Run(name, func(t *testing.T) {
			home := isolateGit(t)
			Files{".gitconfig": c.settings}.Write(t, home)
			if c.askpass != "" {
				Check(t, os.WriteFile(home+"/askpass", []byte(c.askpass), 0o700))
				t.Setenv("GIT_ASKPASS", home+"/askpass")
			}
			_, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
				if c.cause != "/login" {
					return Answer(401, "", "WWW-Authenticate", `Basic realm="git"`)(w, r)
				} else if r.URL.Path == "/login" {
					return Answer(200, HomePage)(w, r)
				}
				return Answer(302, "", "Location", "/login?sig=s3cret")(w, r)
			})
			_, _, err := get(t, newSource(Options{URL: url}), Request{})
			Contains(t, err.Error(), c.cause)
			Equal(t, err.Error()+" has the secret", strings.Contains(err.Error(), "s3cret"), false)
		})
	}
}

func TestWhatSSHSaysIsQuoted(t *testing.T) {
	isolateGit(t)
	for command, cause := range map[string]string{"/nonexistent/ssh -q": "/nonexistent/ssh", "echo no such account >&2; false": "no such account"} {
		t.Setenv("GIT_SSH_COMMAND", command)
		wantRefusal(t, newSource(Options{URL: "git@h.invalid:catalog.git"}), atom.Unreachable, cause)
	}
}

func TestARefusalOverSSHIsNotRetried(t *testing.T) {
	isolateGit(t)
	for said, remedy := range map[string]string{
		"git@h.invalid: Permission denied (publickey).":                  "other credentials",
		"error: Public (Deploy) Key: 1:k is not authorized to read a/b.": "other credentials",
		"error: Cannot find repository: a/b":                             "check the source's URL",
		"Host key verification failed.":                                  "connect once with ssh",
	} {
		t.Setenv("GIT_SSH_COMMAND", "echo '"+said+"' >&2; false")
		_, _, err := get(t, newSource(Options{URL: "git@h.invalid:catalog.git"}), Request{})
		Contains(t, fmt.Sprint(err), said, remedy)
		Equal(t, said+": worth a retry", source.IsTransient(err), false)
	}
}

func TestAPinWhoseCommitCannotBeHadIsLookedForInANewerHead(t *testing.T) {
	for _, status := range []int{404, 403} {
		origin, clock := NewOrigin(t), &Clock{}
		s := newSource(Options{URL: origin.URL + "/{ref}"}).WithSnapshots(SnapshotOptions{TTL: time.Hour, NotFoundTTL: time.Second, Now: clock.Now})
		t.Cleanup(s.Close)
		origin.Break(Only("aaaa", Answer(status, "")))
		origin.Put("HEAD", Simple(numberedID, atom.Draft, "other").In(numberedID).TarGz(""))
		wantRefusal(t, s, atom.NotFound)
		origin.Put("HEAD", draft.In(id).TarGz(""))
		clock.Advance(time.Minute)
		got, _, err := get(t, s, Request{Commit: strings.Repeat("a", 40)})
		Check(t, err)
		Equal(t, "files", got, draft)
	}
}

func TestOnlyAClearAnswerSaysThatACommitIsGone(t *testing.T) {
	commit := strings.Repeat("a", 40)
	for name, c := range map[string]struct {
		answer Fault
		kind   atom.Kind
	}{
		"404": {Answer(404, ""), atom.NotFound}, "no archive": {Answer(200, "text"), atom.NotFound},
		"401": {Answer(401, ""), atom.Inconclusive}, "403": {Answer(403, ""), atom.Inconclusive},
		"a page": {Answer(200, "<html>Sign in</html>", "Content-Type", "text/html"), atom.Inconclusive},
		"500":    {Answer(500, ""), atom.Inconclusive},
	} {
		origin, clock := NewOrigin(t), &Clock{}
		s := newSource(Options{URL: origin.URL + "/{ref}"}).WithSnapshots(SnapshotOptions{TTL: time.Hour, NotFoundTTL: time.Second, Now: clock.Now})
		t.Cleanup(s.Close)
		origin.Put("HEAD", Simple(numberedID, atom.Draft, "other").In(numberedID).TarGz(""))
		origin.Break(Only(commit, c.answer))
		for range 2 { // The second time, the head is asked again.
			_, _, err := get(t, s, Request{Commit: commit})
			Refused(t, err, c.kind, "no such atom")
			clock.Advance(time.Minute)
		}
		Equal(t, name+": the commit is gone", s.LacksCommit(t.Context(), commit), c.kind == atom.NotFound || name == "500")
	}

	isolateGit(t)
	origin, url := forge(t, Times(0, Down))
	Equal(t, "git lacks it", newSource(Options{URL: url}).LacksCommit(t.Context(), commit), true)
	origin.Break(Answer(404, ""))
	Equal(t, "git lacks it if the repository is hidden", newSource(Options{URL: url}).LacksCommit(t.Context(), commit), false)
}

func TestAnEarlierCommitIsHadFromAServerWithGitsOldProtocol(t *testing.T) {
	isolateGit(t)
	repo, origin := NewRepository(t), NewOrigin(t)
	commit := repo.Commit(draft.In(id))
	repo.Git("update-ref", "refs/pull/1/head", repo.Commit(Simple(numberedID, atom.Draft, "other").In(numberedID)))
	repo.Git("update-ref", "-d", "HEAD")
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("Git-Protocol")
		return repo.Backend()(w, r)
	})
	s := newSource(Options{URL: "git+" + origin.URL + "/catalog.git", Ref: "refs/pull/1/head"})
	got, result, err := get(t, s, Request{Commit: commit})
	Check(t, err)
	Equal(t, "files", got, draft)
	Equal(t, "commit", result.Commit, commit)
	Equal(t, "the commit is gone", s.LacksCommit(t.Context(), commit), false)
	Equal(t, "one that it never had is gone", s.LacksCommit(t.Context(), strings.Repeat("a", 40)), true)
}

func TestAPathThatIsNoRepositoryIsNoOutage(t *testing.T) {
	isolateGit(t)
	wantRefusal(t, newSource(Options{URL: "git+file://" + t.TempDir()}), atom.Inconclusive, "no such repository")
}

func TestABundleOrAPartialCloneIsRefusedWithARemedy(t *testing.T) {
	isolateGit(t)
	repo, dir := NewRepository(t), t.TempDir()
	repo.Commit(draft.In(id))
	repo.Git("bundle", "create", dir+"/small.bundle", "HEAD")
	noise := make([]byte, 2<<20) // Git has other words for a file of over 1 MiB.
	Must(rand.Read(noise))
	repo.Commit(Files{"noise": string(noise)})
	repo.Git("bundle", "create", dir+"/large.bundle", "HEAD")
	repo.Git("config", "uploadpack.allowFilter", "true")
	repo.Git("clone", "--bare", "--filter=blob:none", "file://"+repo.Dir, dir+"/partial.git")
	t.Setenv("GIT_NO_LAZY_FETCH", "1") // A current git does that by itself.
	for name, remedy := range map[string]string{"small.bundle": "clone it", "large.bundle": "clone it", "partial.git": "a full one"} {
		wantRefusal(t, newSource(Options{URL: "git+file://" + dir + "/" + name}), atom.Unreachable, remedy)
	}
}

const numberedID = "cat/kind/n1@1.0.0"

func TestEndlessTreesAreRefusedUnlessOutsideSubdir(t *testing.T) {
	isolateGit(t)
	repo := NewRepository(t)
	repo.Commit(draft.In(id))
	mktree := func(entries string) string {
		cmd := exec.Command("git", "mktree")
		cmd.Dir, cmd.Stdin = repo.Dir, strings.NewReader(entries)
		return "040000 tree " + strings.TrimSpace(string(Must(cmd.Output())))
	}
	atoms := "040000 tree " + repo.Git("rev-parse", "HEAD^{tree}")
	tree := atoms
	for range 30 {
		tree = mktree(tree + "\ta\n" + tree + "\tb\n")
	}
	tree = mktree(tree + "\tendless\n" + atoms + "\tatoms\n")
	repo.Git("update-ref", "HEAD", repo.Git("commit-tree", "-m", "x", strings.Fields(tree)[2]))
	wantRefusal(t, newSource(Options{URL: "git+file://" + repo.Dir}), atom.Inconclusive, "over the limit of 50000 entries")
	wantFiles(t, newSource(Options{URL: "git+file://" + repo.Dir, Subdir: "atoms"}), draft)
}

func TestALargeFileThatTreesRepeatIsRefusedBeforeItIsArchived(t *testing.T) {
	isolateGit(t)
	repo := NewRepository(t)
	repo.Commit(Files{"zeros": strings.Repeat("\x00", 20<<20)})
	tree := repo.Git("rev-parse", "HEAD^{tree}")
	for range 13 { // That makes 160 GiB, in fewer than 50,000 entries.
		cmd := exec.Command("git", "mktree")
		cmd.Dir, cmd.Stdin = repo.Dir, strings.NewReader(fmt.Sprintf("040000 tree %s\ta\n040000 tree %[1]s\tb\n", tree))
		tree = strings.TrimSpace(string(Must(cmd.Output())))
	}
	repo.Git("update-ref", "HEAD", repo.Git("commit-tree", "-m", "x", tree))
	wantRefusal(t, newSource(Options{URL: "git+file://" + repo.Dir}), atom.Inconclusive, "256 MiB unpacked")
}

func TestGitDoesNotExpandADeltaThatIsOverTheLimit(t *testing.T) {
	isolateGit(t)
	repo, base := NewRepository(t), Filler("base", 1<<20)
	repo.Commit(Files{"a": "x"})
	input := []io.Reader{strings.NewReader("commit refs/heads/main\ncommitter a <a@example.com> 0 +0000\ndata 0\n" +
		fmt.Sprintf("M 644 inline base\ndata %d\n%s\nM 644 inline large\ndata %d\n", len(base), base, 257<<20))}
	for range 257 {
		input = append(input, strings.NewReader(base))
	}
	cmd := exec.Command("git", "-c", "fastimport.unpackLimit=0", "fast-import", "--quiet", "--force")
	cmd.Dir, cmd.Stdin = repo.Dir, io.MultiReader(input...)
	Check(t, cmd.Run())
	wantRefusal(t, newSource(Options{URL: "git+file://" + repo.Dir}), atom.Inconclusive, "256 MiB unpacked", "attempting to allocate")
}

func TestAHugeCAFileIsRefused(t *testing.T) {
	name := t.TempDir() + "/ca.pem"
	Check(t, os.WriteFile(name, nil, 0o600))
	Check(t, os.Truncate(name, 3<<30))
	Refused(t, newSource(Options{URL: "https://h.example/", CAFile: name}).Check(), atom.Config, "over the limit")
	_, url := forge(t, Down)
	wantRefusal(t, newSource(Options{URL: url, CAFile: name}), atom.Config, "over the limit")
}

func TestATraceOfGitGetsIntoNoMessage(t *testing.T) {
	Files{".gitconfig": "[http]\nextraHeader = X-Gate: s3cret"}.Write(t, isolateGit(t))
	_, url := forge(t, Down)
	for _, variable := range []string{"GIT_CURL_VERBOSE", "GIT_TRACE_CURL"} {
		t.Setenv(variable, "1")
		_, _, err := get(t, newSource(Options{URL: url}), Request{})
		Refused(t, err, atom.Unreachable, "503")
		Equal(t, "the header is in "+err.Error(), strings.Contains(err.Error(), "s3cret"), false)
	}
}

func TestAVeryDeepTreeIsRefusedBeforeItIsArchived(t *testing.T) {
	isolateGit(t)
	repo := NewRepository(t)
	repo.Commit(Files{"a": "x"})
	// No path is over the limit, and git itself takes that depth.
	cmd := exec.Command("git", "fast-import", "--quiet", "--force")
	cmd.Dir, cmd.Stdin = repo.Dir, strings.NewReader("commit refs/heads/main\ncommitter a <a@example.com> 0 +0000\ndata 0\n"+
		"M 644 inline "+strings.Repeat(strings.Repeat("d", 39)+"/", 1500)+"file\ndata 0\n")
	Check(t, cmd.Run())
	wantRefusal(t, newSource(Options{URL: "git+file://" + repo.Dir}), atom.Inconclusive, "paths together are over the limit")
}

func TestAFileThatGitStreamsKeepsItsBytes(t *testing.T) {
	isolateGit(t)
	repo, large := NewRepository(t), Simple(id, atom.Draft, strings.Repeat("line\r\n", 1<<19))
	repo.Commit(large.In(id))
	wantFiles(t, newSource(Options{URL: "git+file://" + repo.Dir}), large)
}

func TestGitDoesWithoutTMPDIR(t *testing.T) {
	isolateGit(t)
	repo := NewRepository(t)
	repo.Commit(draft.In(id))
	t.Setenv("TMPDIR", t.TempDir()+"/absent")
	wantFiles(t, newSource(Options{URL: "git+file://" + repo.Dir}), draft)
}

func TestATokenIsTriedAsAPasswordHoweverItWasTurnedDown(t *testing.T) {
	isolateGit(t)
	for _, turnDown := range []Fault{
		Answer(302, "", "Location", "/sign-in"), Answer(404, ""), Answer(400, ""), Answer(203, "<html>Sign in</html>\n", "Content-Type", "text/html"),
	} {
		_, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
			_, password, _ := r.BasicAuth()
			return password != "s3cret" && turnDown(w, r)
		})
		wantFiles(t, newSource(Options{URL: url, Token: token}), draft)
	}
}

func TestARateLimitIsNoExpiredCredential(t *testing.T) {
	for _, witnesses := range [][]atom.ID{nil, {ID(numberedID)}} {
		origin := NewOrigin(t)
		origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
			return !strings.Contains(r.URL.Path, ID(id).Slug+"@") && Answer(403, "", "X-RateLimit-Remaining", "0")(w, r)
		})
		s := newSource(Options{URL: origin.URL, Layout: Cache, Token: token})
		_, _, err := get(t, s, Request{Previous: &Previous{}, Witnesses: func() []atom.ID { return witnesses }})
		Refused(t, err, atom.Unreachable, "rate limit")
		Equal(t, "wait", RetryAfter(err), time.Minute)

		origin.Break(Only("/n1@", Answer(500, "")))
		_, _, err = get(t, s, Request{Previous: &Previous{}, Witnesses: func() []atom.ID { return witnesses }})
		Refused(t, err, atom.Inconclusive)
	}
}

func TestAWrongURLIsNotBlamedOnAGoodToken(t *testing.T) {
	isolateGit(t)
	for cause, answer := range map[string]Fault{"with its .git": Answer(301, "", "Location", "/elsewhere"), "no such repository": Answer(404, "")} {
		_, url := forge(t, func(w http.ResponseWriter, r *http.Request) bool {
			user, _, _ := r.BasicAuth()
			return (user == "deploy" && answer(w, r)) || Answer(401, "")(w, r)
		})
		_, _, err := get(t, newSource(Options{URL: strings.Replace(url, "//", "//deploy@", 1), Token: token}), Request{})
		Contains(t, fmt.Sprint(err), cause)
	}
}

func TestWhichRefsAreTaken(t *testing.T) {
	for ref, taken := range map[string]bool{
		"main": true, "v1.0.0+build": true, "@acme/atoms@1.0.0": true, "_x": true, "1": true, "a#b=c,d-e": true, "cafe\u0301": true, "版": true,
		"-x": false, ".x": false, "/x": false, "\u0301x": false, "a..b": false, "a b": false, "a\n": false, "a:b": false,
		"a%2e": false, "a\xff": false, strings.Repeat("a", 201): false,
	} {
		Equal(t, fmt.Sprintf("%.20q", ref), CheckRef(ref) == nil, taken)
	}
}
