-- Admits come in runs that share a version, two times, flags, a lease and whether any counter is
-- general. Each then carries a reservation's number and body, its amounts, and the numbers of its
-- counters. The amounts are all six if the run is general, and otherwise requests and tokens.
local UNLIMITED = 2 ^ 60

local built

local function general()
  built = built or buildGeneral()
  return built
end

-- admitPlain is a short cut for what most calls are made of: an admission that fits, on plain windows
-- alone. It returns nothing, having changed nothing, for any other.
local function admitPlain(r, amounts, first, stop, header, expires)
  local requests, tokens = input[amounts + 1], input[amounts + 2]
  local input, totalA, totalB, capacityA, capacityB = input, totalA, totalB, capacityA, capacityB
  local roomA, leastA, roomB, leastB = UNLIMITED + UNLIMITED, nil, UNLIMITED + UNLIMITED, nil
  for k = first, stop do
    local c = input[k]
    local a, b = capacityA[c] - totalA[c], capacityB[c] - totalB[c]
    if a < roomA then
      roomA, leastA = a, c
    end
    if b < roomB then
      roomB, leastB = b, c
    end
  end
  if requests > roomA or tokens > roomB or roomB <= 0 or requests == 0 or not leastA or held[r] then
    return
  end
  local last, dirty, now = last, dirty, now
  for k = first, stop do
    local c = input[k]
    totalA[c], totalB[c], dirty[c] = totalA[c] + requests, totalB[c] + tokens, true
    if last[c] < now then
      last[c] = now
    end
  end
  held[r], heldChanged[r] = header .. input[amounts], true
  file(r, expires)
  local output, o = output, outputSize
  output[o + 1], output[o + 2], output[o + 3], output[o + 4] = DONE, instant, capacityA[leastA], roomA - requests
  output[o + 5], output[o + 6], output[o + 7] = spans[leastA], capacityB[leastB], roomB - tokens
  output[o + 8], output[o + 9], outputSize = totalB[leastB] > 0 and spans[leastB] or 0, 0, o + 9
  return true
end

local function admit(i)
  local stale, flags, expires, mixed, count = staleness(i), input[i + 3], now + input[i + 4], input[i + 5], input[i + 6]
  local header, width = pack(HEADER, instant, expires, 0), mixed and 6 or 2
  local plain = not mixed and not stale and flags % 2 < DRY_RUN
  i = i + 7
  for _ = 1, count do
    -- An amount is at amounts plus its measure.
    local r, amounts, first = input[i], i + 1, i + width + 3
    local stop = first + input[first - 1] - 1
    if not (plain and admitPlain(r, amounts, first, stop, header, expires)) then
      general().admit(r, amounts, first, stop, header, expires, flags, stale)
    end
    i = stop + 1
  end
  return i
end
