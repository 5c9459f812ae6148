package catalog

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// yamlValue is a value in a YAML document. Its zero value is an absent one.
type yamlValue struct{ node *yaml.Node }

// parseYAML builds only the syntax tree, in which an alias is a pointer and is never expanded.
// The library's scanner refuses deep nesting before any tree is built.
func parseYAML(text string) (yamlValue, error) {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil {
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

// get looks a key up in any letter case.
func (v yamlValue) get(key string) yamlValue {
	for i := 0; v.is(yaml.MappingNode) && i+1 < len(v.node.Content); i += 2 {
		if strings.EqualFold(v.node.Content[i].Value, key) {
			return valueOf(v.node.Content[i+1])
		}
	}
	return yamlValue{}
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
