package catalog

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
	yaml4 "go.yaml.in/yaml/v4"
)

// yamlValue is a value in a YAML document. Its zero value is an absent one.
type yamlValue struct{ node *yaml.Node }

// asYAML11 rewrites what YAML 1.2 added and the library refuses: its directive, and JSON's escape for a slash.
var asYAML11 = strings.NewReplacer("%YAML 1.2", "%YAML 1.1", `\\`, `\\`, `\/`, "/")

// parseYAML builds only the syntax tree, in which an alias is a pointer and is never expanded.
// The libraries' scanners refuse deep nesting before any tree is built.
//
// Each version of the library refuses text that the other reads: v3 a ? in a flow list, and v4 slips such as [-] or 'a'#b.
// Lock files pin atoms that only v3 reads, so v4 gets what v3 refuses.
func parseYAML(text string) (_ yamlValue, needsV4 bool, _ error) {
	data, document := []byte(asYAML11.Replace(text)), &yaml.Node{}
	if needsV4 = yaml.Unmarshal(data, document) != nil; needsV4 {
		var newer yaml4.Node
		if err := yaml4.Unmarshal(data, &newer); err != nil {
			return yamlValue{}, false, fmt.Errorf("not valid YAML: %s", strings.TrimPrefix(err.Error(), "yaml: "))
		}
		document = fromV4(&newer, map[*yaml4.Node]*yaml.Node{})
	}
	if len(document.Content) == 0 {
		return yamlValue{}, needsV4, nil
	}
	return valueOf(document.Content[0]), needsV4, nil
}

// fromV4 copies a tree. An anchor always comes before its aliases.
func fromV4(node *yaml4.Node, anchors map[*yaml4.Node]*yaml.Node) *yaml.Node {
	copied := &yaml.Node{Kind: yaml.Kind(node.Kind), Tag: node.Tag, Value: node.Value, Alias: anchors[node.Alias]}
	if node.Anchor != "" {
		anchors[node] = copied
	}
	for _, inner := range node.Content {
		copied.Content = append(copied.Content, fromV4(inner, anchors))
	}
	return copied
}

func valueOf(node *yaml.Node) yamlValue {
	if node.Kind == yaml.AliasNode {
		return yamlValue{node.Alias}
	}
	return yamlValue{node}
}

func (v yamlValue) is(kind yaml.Kind) bool { return v.node != nil && v.node.Kind == kind }

func (v yamlValue) isMapping() bool { return v.is(yaml.MappingNode) }

func (v yamlValue) isCollection() bool { return v.isMapping() || v.is(yaml.SequenceNode) }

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

func (v yamlValue) texts() (texts []string) {
	for _, item := range v.items() {
		if text := item.text(); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}
