package oracle

// priceRecipes has the fields that the server refuses.
func priceRecipes() map[string]recipe {
	return map[string]recipe{
		"PriceVariant.above_input_tokens":             outputOnly,
		"PriceVariant.price":                          outputOnly,
		"PriceVariant.service_tier":                   outputOnly,
		"VariantPrice.input_usd_per_million":          outputOnly,
		"VariantPrice.output_usd_per_million":         outputOnly,
		"VariantPrice.cached_input_usd_per_million":   outputOnly,
		"VariantPrice.cache_write_usd_per_million":    outputOnly,
		"VariantPrice.cache_write_1h_usd_per_million": outputOnly,
		"VariantPrice.audio_input_usd_per_million":    outputOnly,
		"VariantPrice.audio_output_usd_per_million":   outputOnly,
		"VariantPrice.reasoning_usd_per_million":      outputOnly,
		"VariantPrice.request_usd":                    outputOnly,
		"VariantPrice.fees_usd":                       outputOnly,
		"Price.cache_write_1h_usd_per_million":        outputOnly,
		"Price.audio_input_usd_per_million":           outputOnly,
		"Price.audio_output_usd_per_million":          outputOnly,
		"Price.reasoning_usd_per_million":             outputOnly,
		"Price.request_usd":                           outputOnly,
		"Price.fees_usd":                              outputOnly,
		"Price.variants":                              outputOnly,
		"PutModelRequest.price_source":                outputOnly,
		"PutModelRequest.max_output_tokens":           outputOnly,
		"AdmitRequest.service_tier":                   outputOnly,
		"AdmitRequest.cached_input_tokens":            outputOnly,
		"SettleRequest.cost_usd":                      outputOnly,
		"SettleRequest.model":                         outputOnly,
		"Usage.cache_write_1h_tokens":                 outputOnly,
		"Usage.audio_input_tokens":                    outputOnly,
		"Usage.audio_output_tokens":                   outputOnly,
		"Usage.reasoning_tokens":                      outputOnly,
		"Usage.service_tier":                          outputOnly,
		"Usage.uses":                                  outputOnly,
	}
}
