-- A window has two lanes, A and B. Its log holds an entry for each past slice that saw usage: the
-- time of the slice's last charge, modulo 65536, and the two amounts. An entry leaves one span
-- after that time. The present slice is not in the log: it is total less logged.
local WINDOW_FORMAT = '>I6I6I6I6B<ddddI2c0'
local ENTRY, ENTRY_SIZE = { '>I2BI2', '>I2I2I4', '>I2dd' }, { 5, 8, 18 }
local GAUGE = '>BBddd'
local spans, born, last = sized(counterCount), sized(counterCount), sized(counterCount)
local trimAt, widths, logs = sized(counterCount), sized(counterCount), sized(counterCount)
local totalA, totalB, loggedA, loggedB = sized(counterCount), sized(counterCount), sized(counterCount), sized(counterCount)
-- gauges holds the levels that buckets and fixed windows keep beside the log.
local gauges = {}

-- A long log would cost more to copy than all else in an admission, and changes only once a slice.
-- So it has a field of its own, which is read on first use, and the window's width is stored plus APART.
local LONGEST_INLINE, APART, LOG_MARK = 200, 4, '\0'
local fetchedLogs = {}
setmetatable(logs, {
  __index = function(_, c)
    local value = call('HGET', COUNTERS, LOG_MARK .. input[NAMES + c])
    if not value then
      -- It has been swept, since all of it had left the window.
      totalA[c], totalB[c], loggedA[c], loggedB[c] = totalA[c] - loggedA[c], totalB[c] - loggedB[c], 0, 0
    end
    fetchedLogs[c] = value and sub(value, 7) or ''
    logs[c] = fetchedLogs[c]
    return logs[c]
  end,
})

local function entryAt(c, offset)
  local stamp, a, b = unpackBytes(ENTRY[widths[c]], logs[c], offset)
  return last[c] - (last[c] - stamp) % 65536, a, b
end

local function closeSlice(c)
  local a, b = totalA[c] - loggedA[c], totalB[c] - loggedB[c]
  local width = (a < 256 and b < 65536) and 1 or (a < 65536 and b < 4294967296) and 2 or 3
  if logs[c] == '' then
    widths[c], trimAt[c] = width, last[c] + spans[c]
  elseif width > widths[c] then
    local wider = {}
    for offset = 1, #logs[c], ENTRY_SIZE[widths[c]] do
      wider[#wider + 1] = pack(ENTRY[width], unpackBytes(ENTRY[widths[c]], logs[c], offset))
    end
    logs[c], widths[c] = table.concat(wider), width
  end
  logs[c] = logs[c] .. pack(ENTRY[widths[c]], last[c] % 65536, a, b)
  loggedA[c], loggedB[c] = totalA[c], totalB[c]
end

local function trim(c)
  local offset, size = 1, ENTRY_SIZE[widths[c]]
  while offset <= #logs[c] do
    local time, a, b = entryAt(c, offset)
    trimAt[c] = time + spans[c]
    if trimAt[c] > now then
      break
    end
    totalA[c], totalB[c], loggedA[c], loggedB[c] = totalA[c] - a, totalB[c] - b, loggedA[c] - a, loggedB[c] - b
    offset = offset + size
  end
  logs[c] = sub(logs[c], offset)
end

local function loadWindow(c, span)
  local value, expires, offset = stored[c + 1], 0, 0
  spans[c] = span
  if value then
    expires, born[c], last[c], trimAt[c], widths[c], totalA[c], totalB[c], loggedA[c], loggedB[c], logs[c], offset =
      unpackBytes(WINDOW_FORMAT, value)
  end
  if expires <= now then
    born[c], last[c], trimAt[c], widths[c], logs[c] = now, 0, 0, 1, ''
    totalA[c], totalB[c], loggedA[c], loggedB[c] = 0, 0, 0, 0
    return
  end
  if widths[c] > APART then
    widths[c], logs[c] = widths[c] - APART, nil
  end
  if last[c] * SLICES < now * SLICES - now * SLICES % span and (totalA[c] > loggedA[c] or totalB[c] > loggedB[c]) then
    closeSlice(c)
  end
  if trimAt[c] <= now and logs[c] ~= '' then
    trim(c)
  end
  if not capacityA[c] then
    local kept = {}
    while offset <= #value do
      local id, fixed, level, stamp, rate
      id, fixed, level, stamp, rate, offset = unpackBytes(GAUGE, value, offset)
      kept[id] = { fixed = fixed == 1, level = level, stamp = stamp, rate = rate }
    end
    shapes[c].kept = kept
  end
end

local function storeWindow(c)
  local expires, tail = last[c] + spans[c], nil
  if not capacityA[c] and gauges[c] then
    tail = ''
    for id, gauge in pairs(gauges[c]) do
      if not gauge.fixed then
        expires = max(expires, min(gauge.stamp + ceil(gauge.level / gauge.rate), 2 ^ 47))
      end
      tail = tail .. pack(GAUGE, id, gauge.fixed and 1 or 0, gauge.level, gauge.stamp, gauge.rate)
    end
  end
  local log, width = rawget(logs, c), widths[c]
  if not log or #log > LONGEST_INLINE then
    if log and log ~= fetchedLogs[c] then
      changedRecords[LOG_MARK .. input[NAMES + c]] = pack('>I6', last[c] + spans[c]) .. log
    end
    log, width = '', width + APART
  end
  local value = pack(WINDOW_FORMAT, expires, born[c], last[c], trimAt[c], width,
    totalA[c], totalB[c], loggedA[c], loggedB[c], #log, log)
  return tail and value .. tail or value
end
