package main

import (
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
)

// mountHelperName is the name under which mount(8) runs the program for the type fuse.atoms.
const mountHelperName = "mount.fuse.atoms"

// These are mount(8)'s own, or hold for every mount of ours.
var ignoredMountOptions = []string{
	"", "defaults", "ro", "rw", "auto", "noauto", "nofail", "_netdev", "nosuid", "suid", "nodev", "dev",
	"user", "users", "nouser", "owner", "group", "noatime", "relatime", "async", "default_permissions", "comment",
}

// translateMountHelper turns "SOURCE DIR [-sfnv] [-t TYPE] [-o OPTIONS]" into the arguments of `atoms mount`.
func translateMountHelper(args []string) ([]string, error) {
	var operands, options []string
	command, sloppy := []string{"mount"}, false
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "-o" && i+1 < len(args):
			i++
			options = append(options, strings.Split(args[i], ",")...)
		case arg == "-t":
			i++
		case arg == "-f": // mount --fake
			return []string{"version"}, nil
		case arg == "-s" || arg == "-n" || arg == "-v":
			sloppy = sloppy || arg == "-s"
		default:
			operands = append(operands, arg)
		}
	}
	if len(operands) != 2 {
		return nil, atom.Errorf(atom.Usage, "usage: %s SOURCE DIR [-o OPTIONS]", mountHelperName)
	}
	noExec := false
	for _, option := range options {
		name, _, _ := strings.Cut(option, "=")
		switch {
		case name == "noexec" || name == "exec": // mount(8) adds noexec for user and users, unless exec follows them
			noExec = name == "noexec"
		case slices.Contains([]string{"allow_other", "browse", "offline", "json", "verbose", "config", "lock", "metrics"}, name):
			command = append(command, "--"+strings.ReplaceAll(name, "_", "-")+option[len(name):])
		case !sloppy && !slices.Contains(ignoredMountOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-"):
			return nil, atom.Errorf(atom.Usage,
				"unknown mount option %q; use allow_other, noexec, browse, offline, json, verbose, config=FILE, lock=FILE or metrics=ADDR", option)
		}
	}
	if noExec {
		command = append(command, "--noexec")
	}
	return append(command, "--", operands[1]), nil
}
