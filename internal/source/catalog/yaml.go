package catalog

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// yamlValue is a value in a YAML document. Its zero value is an absent one.
type yamlValue struct{ node *yaml.Node }

// asYAML11 rewrites what YAML 1.2 added and the library refuses: its directive, and JSON's escape for a slash.
var asYAML11 = strings.NewReplacer("%YAML 1.2", "%YAML 1.1", `\\`, `\\`, `\/`, "/")

// parseYAML builds only the syntax tree, in which an alias is a pointer and is never expanded.
// The library's scanner refuses deep nesting before any tree is built.
func parseYAML(text string) (yamlValue, error) {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(asYAML11.Replace(text)), &document); err != nil {
		return yamlValue{}, fmt.Errorf("not valid YAML: %s", strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if len(document.Content) == 0 {
		return yamlValue{}, nil
	}
	return valueOf(document.Content[0]), nil
}

func valueOf(node *yaml.Node) yamlValue {
	if node.Kind == yaml.AliasNode {
		return yamlValue{node.Alias}
	}
	return yamlValue{node}
}

func (v yamlValue) is(kind yaml.Kind) bool { return v.node != nil && v.node.Kind == kind }

// get looks a key up in any letter case. Of two, the last counts, as in JSON.
func (v yamlValue) get(key string) yamlValue {
	if !v.is(yaml.MappingNode) {
		return yamlValue{}
	}
	return v.search(key, map[*yaml.Node]bool{})
}

// search goes on to what is merged in with <<, which is a mapping or a list of them.
// It visits each node once, since aliases can make loops.
func (v yamlValue) search(key string, visited map[*yaml.Node]bool) (found yamlValue) {
	if visited[v.node] {
		return found
	}
	visited[v.node] = true
	merged := v.items()
	for i := 0; v.is(yaml.MappingNode) && i+1 < len(v.node.Content); i += 2 {
		if name, value := v.node.Content[i], valueOf(v.node.Content[i+1]); name.ShortTag() == "!!merge" {
			merged = append(merged, value)
		} else if strings.EqualFold(name.Value, key) {
			found = value
		}
	}
	for i := 0; found.node == nil && i < len(merged); i++ {
		found = merged[i].search(key, visited)
	}
	return found
}

func (v yamlValue) text() string {
	if !v.is(yaml.ScalarNode) || v.node.ShortTag() == "!!null" {
		return ""
	}
	return v.node.Value
}

func (v yamlValue) items() (items []yamlValue) {
	if v.is(yaml.SequenceNode) {
		for _, node := range v.node.Content {
			items = append(items, valueOf(node))
		}
	}
	return items
}
