package main

import (
	"cmp"
	"strings"

	"github.com/cloudflare/circl/sign"
	"github.com/spf13/cobra"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/publish"
	"github.com/atomcache/atomcache/internal/publish/keystore"
)

const keyFlagUsage = "sign with the key `ID` (default [keys] default_key)"

func (a *app) keygenCommand() *cobra.Command {
	var catalog, role string
	cmd := &cobra.Command{
		Use:               "keygen ID --catalog NAME",
		Short:             "Make a signing key, and print the [[trusted_key]] table for its readers",
		Example:           "  atoms keygen key-2026 --catalog acme-atoms > acme-key.toml",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			keys, _, err := a.loadKeys(cmd)
			if err != nil {
				return err
			}
			made, err := publish.Keygen(cmd.Context(), keys, args[0], catalog, role)
			if err != nil {
				return err
			}
			var out struct {
				output
				publish.Generated
			}
			out.Generated, out.Report.Warnings = made, made.Warnings
			a.print(&out, func() { a.write([]byte(made.TrustedKey)) })
			return nil
		},
	}
	cmd.Flags().StringVar(&catalog, "catalog", "", "the `NAME` of the catalog that the key signs for")
	cmd.Flags().StringVar(&role, "role", "catalog-maintainer", "the key's `ROLE` in a quorum")
	_ = cmd.MarkFlagRequired("catalog") // It fails only for a flag that does not exist.
	return cmd
}

func (a *app) signCommand() *cobra.Command {
	var keyID string
	var force bool
	cmd := &cobra.Command{
		Use:               "sign DIR",
		Short:             "Add a key's signatures to an atom's atom.toml",
		Example:           "  atoms sign my-catalog/json-schema/point@1.0.0 --key key-2026",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := a.chooseKey(cmd, keyID)
			if err != nil {
				return err
			} else if key == nil {
				return atom.Errorf(atom.Usage, "no key is named; give --key ID, or set [keys] default_key")
			}
			outcome, err := publish.Sign(args[0], *key, force)
			a.printOutcome(args[0], outcome, err, func() { a.say("signed " + outcome.ID + " with " + key.ID) })
			return nil
		},
	}
	cmd.Flags().StringVar(&keyID, "key", "", keyFlagUsage)
	cmd.Flags().BoolVar(&force, "force", false, "replace the key's earlier signatures")
	return cmd
}

func (a *app) publishCommand() *cobra.Command {
	var keyID string
	cmd := &cobra.Command{
		Use:               "publish DIR",
		Short:             "Release an atom in one step: validate, declare, hash, sign and index",
		Example:           "  atoms publish my-catalog/json-schema/point@1.0.0 --key key-2026",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := a.chooseKey(cmd, keyID)
			if err != nil {
				return err
			}
			outcome, err := publish.Publish(args[0], key)
			if err == nil {
				outcome.Warnings = append(outcome.Warnings, a.quorumWarnings(args[0])...)
			}
			a.printOutcome(args[0], outcome, err, func() {
				line := outcome.Lifecycle + " " + outcome.ID
				if outcome.SignedBy != "" {
					line += ", signed by " + outcome.SignedBy
				}
				if len(outcome.Declared) > 0 {
					a.say("declared " + strings.Join(outcome.Declared, ", "))
				}
				if a.say(line); outcome.Index != "" {
					a.say("listed in " + outcome.Index)
				}
			})
			return nil
		},
	}
	cmd.Flags().StringVar(&keyID, "key", "", keyFlagUsage)
	return cmd
}

// quorumWarnings fail nothing, since further signers come after the publisher.
func (a *app) quorumWarnings(dir string) []string {
	trust, err := config.LoadTrust(a.flags)
	if err != nil {
		return []string{"signatures are not checked: " + err.Error()}
	} else if len(trust) == 0 {
		return nil
	}
	if _, err := publish.Verify(dir, trust); atom.KindOf(err) == atom.BadSignature {
		return []string{"readers with your [[trusted_key]] refuse the atom as it is: " + err.Error()}
	}
	return nil
}

func (a *app) verifyFolderCommand() *cobra.Command {
	const forTheCache = "for what is cached, run `atoms cache verify`, and for a catalog, `atoms validate`"
	cmd := &cobra.Command{
		Use:               "verify PATH",
		Short:             "Check the hash and the signatures of one atom's folder",
		Example:           "  atoms --config acme-key.toml verify my-catalog/json-schema/point@1.0.0",
		ValidArgsFunction: completeFolder,
		RunE: func(cmd *cobra.Command, args []string) error {
			if a.loadOutputFormat(cmd); len(args) != 1 {
				return atom.Errorf(atom.Usage, "name one atom's folder; %s", forTheCache)
			}
			trust, err := config.LoadTrust(a.flags)
			if err != nil {
				return err
			}
			verified, err := publish.Verify(args[0], trust)
			if atom.KindOf(err) == atom.Usage {
				err = atom.Errorf(atom.Usage, "%w, or %s", err, forTheCache)
			}
			out := struct {
				output
				publish.Verified
			}{Verified: verified}
			a.printResult(&out, args[0], verified.Warnings, err, func() { a.say(verified.ID + ": " + verdict(verified)) })
			return nil
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return atom.Errorf(atom.Usage, "%w; %s", err, forTheCache) })
	return cmd
}

func verdict(v publish.Verified) string {
	text := "the hash matches"
	if v.ContentHash == "" {
		text = "it has no hash"
	}
	if v.QuorumMet {
		text += "; quorum met, signed by " + strings.Join(v.Signers, ", ")
	}
	return text
}

func (a *app) loadKeys(cmd *cobra.Command) (store keystore.Store, defaultID string, err error) {
	a.loadOutputFormat(cmd)
	keys, err := config.LoadKeys(a.flags)
	return keystore.Store{Folder: keys.Folder, Command: keys.Command, CommandDir: keys.CommandDir}, keys.Default, err
}

// chooseKey returns nil if neither the flag nor the config names a key.
func (a *app) chooseKey(cmd *cobra.Command, named string) (*publish.Key, error) {
	keys, defaultID, err := a.loadKeys(cmd)
	if err != nil {
		return nil, err
	}
	// An unset variable in a script must not publish an atom unsigned.
	if named == "" && cmd.Flags().Changed("key") {
		return nil, atom.Errorf(atom.Usage, "--key is empty; name a key, or leave the flag out")
	}
	id := cmp.Or(named, defaultID)
	if id == "" {
		return nil, nil
	}
	load := func() (sign.PrivateKey, error) { return keys.Load(cmd.Context(), id) }
	return &publish.Key{ID: id, Load: load}, keystore.CheckID(id)
}
