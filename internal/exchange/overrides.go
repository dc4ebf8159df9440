package exchange

import (
	"fmt"
	"strings"
)

const (
	namesModel = "it can choose another model or server"
	liftsCap   = "it can lift the output cap"
	multiplies = "it can run the model several times"
	unpriced   = "it has a price that cannot be reserved"
	hidesUsage = "its usage cannot be metered"
)

// overrides are the fields that get past a limit on some upstream, with the reason for each. They are
// refused in any spelling. docs/metering.md lists them too.
var overrides = map[string]string{
	namesModel: `models fallbacks context_window_fallbacks content_policy_fallbacks context_window_fallback_dict
		router_settings_override user_config model_list model_alias_map silent_model model_id deployment_id
		custom_llm_provider api_base base_url api_key litellm_credential_name prompt_id
		route preset plugins provider provider_options compound_custom lora lora_path`,
	liftsCap: `extra_body extra_headers extra_query headers provider_specific_header additional_drop_params
		n_predict num_predict max_new_tokens max_gen_len max_tokens_to_sample options parameters sampling_params
		generation_config inference_config additional_model_request_fields`,
	multiplies: `n_cmpl candidate_count num_generations num_return_sequences fastest_response multi_agent
		num_retries max_retries retry_policy model_group_retry_policy max_agentic_loops stop_server_tools_when`,
	unpriced:   `inference_geo performance_config search_parameters enable_search enable_code_interpreter`,
	hidesUsage: `background deferred timeout request_timeout stream_timeout force_timeout`,
}

var overrideReasons = func() map[string]string {
	reasons := map[string]string{}
	for reason, names := range overrides {
		for name := range strings.FieldsSeq(names) {
			reasons[fold(name)] = reason
		}
	}
	return reasons
}()

// fold gives the same text for all the spellings of a name that a lenient parser takes for one.
func fold(name string) string { return strings.ToUpper(strings.ToLower(loosen(name))) }

// refuseOverrides refuses what could make an upstream serve more than was admitted.
func (r *fieldReader) refuseOverrides() {
	for _, m := range r.fields {
		if reason := overrideReasons[fold(m.name)]; reason != "" && !r.harmless(m) {
			r.refuse(fmt.Sprintf("%.64s", m.name), reason)
		}
	}
	if strings.Contains(r.fields.text("model"), ",") {
		// LiteLLM asks each model of such a list.
		r.fail("model", "must name one model, without a comma")
	}
	r.refuseUnless("reasoning", "mode", "standard", multiplies)
	r.refuseUnless("prompt_cache_options", "ttl", "30m", unpriced)
}

// harmless reports whether one of the overrides has a value that changes no cost.
func (r *fieldReader) harmless(m member) bool {
	switch {
	case m.name == "inference_geo" && r.fields.text(m.name) == "global":
		return true
	case m.name == "extra_body":
		// Gemini's own options are written there.
		if options := r.fields.child(m.name); len(options) == 1 && options[0].name == "google" {
			return true
		}
	}
	return isOff(m.value)
}

func (r *fieldReader) refuse(name, reason string) { r.fail(name, "is not supported, because "+reason) }

// refuseUnless refuses every value but one for a field of a nested object.
func (r *fieldReader) refuseUnless(parent, name, allowed, reason string) {
	if r.fields.get(parent).Kind() != '{' {
		return
	}
	child := r.child(parent, name)
	if value := child.text(name); value != "" && value != allowed {
		child.fail(name, "must be "+allowed+", because otherwise "+reason)
	}
}
