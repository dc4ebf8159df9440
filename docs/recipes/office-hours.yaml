# Office hours: an internal tool gets its full rate only when people are at work.
groups:
  internal-tools:
    models: [acme/chat]
    time_zone: Europe/Berlin
    rpm: 10_000
    schedule:
      - {cron: "0 9-18 * * 1-5", rpm: 30_000} # 09:00 to 18:00, Monday to Friday
      - {cron: "0 0-7 * * *", rpm: 500} # midnight to 07:00
    holidays:
      dates: [2026-12-24..2026-12-31, 2027-01-01]
      rpm: 200
    keys: [tools]
