# The workload's limits, as configuration for envoyproxy/ratelimit.
domain: bench
descriptors:
  - { key: org_rpm, rate_limit: &rpm { unit: minute, requests_per_unit: 100000000 } }
  - { key: org_tpm, rate_limit: &tpm { unit: minute, requests_per_unit: 4000000000 } }
  - { key: group_rpm, rate_limit: *rpm }
  - { key: group_tpm, rate_limit: *tpm }
  - { key: team_rpm, rate_limit: *rpm }
  - { key: team_tpm, rate_limit: *tpm }
  - { key: key_rpm, rate_limit: *rpm }
  - { key: key_tpm, rate_limit: *tpm }
  - { key: end_user_rpm, rate_limit: *rpm }
  - { key: end_user_tpm, rate_limit: *tpm }
