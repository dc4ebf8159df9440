-- Whatever its limits, a scope is charged by adding to its head's levels and comparing them with ceilings.
-- A head holds for one shape and one epoch, until a period ends or it must be rolled. Before its levels it has:
--   slots, last    the slots held, and the time of the last charge
--   admits         how many requests it has taken
--   drained        when the gauges' levels were right
--   madeFor, till  what it holds for
--   settlesFrom    the earliest admission whose Settle it can take
local SLOTS, LAST_CHARGE, ADMITS, DRAINED, TILL, SETTLES_FROM, LEVELS = 1, 2, 3, 4, 6, 7, 7
local HEAD, HEAD_SIZE, NO_HEAD = '<ddddddddddd', 88, string.rep('\0', 88)

-- roll brings a head's windows up to now, and makes any refunds in their logs. It returns the head's new
-- last charge, till and settlesFrom, and its value with new levels. Those still hold the refunds, which are
-- among the sums.
local function roll(field, after, value, last, from, refunds)
  local givenAt, number, bin = unpackBytes('<I4I2B', scopeBytes, after - 9)
  local shape, runs, at, latest = shapeOf(number), readRuns(field, bin), 2, 0
  local till = shape.rollsUntil
  for i = 1, now < till and #shape.windows or 0 do
    local span, levelsAt, refundedA, refundedB = shape.windows[i].span, 8 * (LEVELS + 2 * i) - 15, 0, 0
    local label, totalA, totalB, loggedA, loggedB, born, charged, due, writes, log, rest = unpackBytes(WINDOW_RUN, runs, at)
    local a, b = unpackBytes('<dd', value, levelsAt)
    totalA, totalB, loggedA, loggedB, born, charged, due, writes, log = tidy(span, max(a, loggedA), max(b, loggedB), loggedA, loggedB,
      born, last, due, (a ~= totalA or b ~= totalB or refunds) and writes + 1 or writes, log)
    for position = refunds and givenAt + shape.givenSize or after, after - 10, shape.correctionSize do
      a, b = unpackBytes('<dd', scopeBytes, position + 48 * i - 31)
      refundedA, refundedB, totalA, totalB, loggedA, loggedB, log = refundedA + a, refundedB + b,
        takeBack(span, totalA, totalB, loggedA, loggedB, charged, log, floor(unpackBytes('<d', scopeBytes, position) / 1000), a, b)
    end
    local run = pack(WINDOW_START, label, totalA + refundedA, totalB + refundedB, loggedA, loggedB, born, charged, due, writes, #log)
    runs, at = sub(runs, 1, at - 1) .. run .. log .. sub(runs, rest), at + #run + #log
    value = sub(value, 1, levelsAt - 1) .. sub(run, 9, 24) .. sub(value, levelsAt + 16)
    newRuns[field], latest, till, from = runs, max(latest, charged), min(till, due), max(from, born * 1000)
  end
  return latest, till, from, value
end

-- charge adds the sums of the scope at a position in the call to its head, if they surely fit. It returns
-- the scope's field and where it ends. Every head has four levels that never drain, and perhaps more.
-- From recentTill on, a refund belongs to a slice that has ended.
local function charge(position, given)
  local field, after, stamp, requests, slotChange, mostSlots, earliest, recentTill, charges, add1, ceiling1, add2, ceiling2, add3, ceiling3, add4, ceiling4, at =
    unpackBytes('<I2I4dI2i2dddBdddddddd', scopeBytes, position)
  local value = given or stored[field] or NO_HEAD
  local slots, last, admits, drained, madeFor, till, settlesFrom, level1, level2, level3, level4 = unpackBytes(HEAD, value)
  if (now >= till or now >= recentTill) and till > 0 and not given and madeFor == stamp + epoch and mostSlots >= 0 then
    last, till, settlesFrom, value = roll(field, after, value, last, settlesFrom, recentTill < NEVER)
    level1, level2, level3, level4 = unpackBytes('<dddd', value, 8 * LEVELS + 1)
  end
  slots, level1, level2, level3, level4 = slots + slotChange, level1 + add1, level2 + add2, level3 + add3, level4 + add4
  if madeFor ~= stamp + epoch or now >= till or earliest < settlesFrom or slots > mostSlots or slots < 0
    or level1 >= ceiling1 or level2 >= ceiling2 or level3 >= ceiling3 or level4 >= ceiling4 then
    return field, after
  end
  local head = pack(HEAD, slots, charges == 1 and now or last, admits + requests, now, madeFor, till, settlesFrom, level1, level2, level3, level4)
  for from = HEAD_SIZE + 1, #value, 8 do
    local add, ceiling, drain = unpackBytes('<ddd', scopeBytes, at + 3 * (from - HEAD_SIZE - 1))
    local level = max(0, unpackBytes('<d', value, from) - (now - drained) * drain) + add
    head = head and level < ceiling and head .. pack('<d', level)
  end
  changed[field] = head
  return field, after
end

local function unpackHead(value)
  return { unpackBytes('<' .. string.rep('d', #value / 8), value) }
end

local function packHead(head, levels)
  return pack('<' .. string.rep('d', LEVELS + levels), unpack(head))
end
